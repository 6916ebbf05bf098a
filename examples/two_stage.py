"""A two-stage stochastic programme, solved as a selection problem and checked against CVXPY.

A utility builds capacity ``z`` at five plants within a budget. Then it learns the demand and how
much of each plant is available, and chooses the outputs and imports ``y`` under an emission cap.

By Lemma 2 of IR-SMD's paper, the inner level is the expected violation of the constraints, and the
outer level is the expected cost. Each step samples scenarios for the two levels independently, and
no step solves a second-stage problem.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

import torch_bilevel as tb

# Building or running u units costs price · u + u²/2. The last source is imports.
BUILD_PRICE = torch.tensor([0.6, 0.5, 0.4, 0.25, 0.2])
RUN_PRICE = torch.tensor([0.05, 0.1, 0.3, 0.5, 0.7, 3.0])
EMISSIONS = torch.tensor([0.0, 0.0, 0.5, 1.0, 1.5, 0.0])  # for each squared unit of output
BUDGET, EMISSION_CAP, LIMIT = 1.3, 0.6, 2.0


class Scenarios(NamedTuple):
    """Equally likely futures, one a row."""

    demand: Tensor
    available: Tensor


def draw_scenarios(count: int) -> Scenarios:
    reliable = torch.tensor([0.2, 0.4, 0.8, 0.9, 0.9])
    return Scenarios(2 + 1.5 * torch.rand(count), reliable + (1 - reliable) * torch.rand(count, 5))


def cost(z: Tensor, y: Tensor) -> Tensor:
    """The mean of ``H`` over the scenarios whose decisions are the rows of ``y``."""
    return BUILD_PRICE @ z + z @ z / 2 + (y * (RUN_PRICE + y / 2)).sum() / len(y)


def violation(z: Tensor, y: Tensor, demand: Tensor, available: Tensor) -> Tensor:
    """The mean of ``F`` over the same scenarios."""
    second_stage = tb.constraint_violation(
        y[:, :5] - available * z, demand - y.sum(1), y.square() @ EMISSIONS - EMISSION_CAP
    )
    return tb.constraint_violation(BUILD_PRICE @ z - BUDGET) + second_stage / len(y)


def exact(scenarios: Scenarios, capacity: Tensor | None = None) -> tuple[float, np.ndarray]:
    """The least expected cost and its capacity; or the cost of making the best of a given one."""
    demand, available = (each.numpy() for each in scenarios)
    z, y = cp.Variable(5), cp.Variable((len(demand), 6))
    built = BUILD_PRICE.numpy() @ z
    rules = [y[:, plant] <= available[:, plant] * z[plant] for plant in range(5)]
    rules += [cp.sum(y, axis=1) >= demand, cp.square(y) @ EMISSIONS.numpy() <= EMISSION_CAP]
    rules += [z >= 0, z <= LIMIT, y >= 0, y <= LIMIT]
    rules += [built <= BUDGET if capacity is None else z == capacity.numpy()]
    running = (cp.sum(y @ RUN_PRICE.numpy()) + cp.sum_squares(y) / 2) / len(demand)
    problem = cp.Problem(cp.Minimize(built + cp.sum_squares(z) / 2 + running), rules)
    return float(problem.solve(cp.CLARABEL)), z.value


def select(
    scenarios: Scenarios, steps: int, batch: int, powers: list[float]
) -> tuple[Tensor, np.ndarray]:
    """Return the capacity, and rows of (step, expected cost, expected violation)."""
    count = len(scenarios.demand)
    z, y = torch.zeros(5, requires_grad=True), torch.zeros(count, 6, requires_grad=True)
    # A scenario's row weighs 1/count in both levels, so its steps are that much longer.
    opt = tb.IRSMD(
        [{"params": [z]}, {"params": [y], "lr": 0.1 * count}],
        lr=0.1,
        constraint=tb.Box(0, LIMIT),
        lr_power=powers[0],
        outer_weight=1.0,
        outer_power=powers[1],
        average_power=-4.0,
    )

    def inner() -> Tensor:
        drawn = torch.randperm(count)[:batch]
        return violation(z, y[drawn], scenarios.demand[drawn], scenarios.available[drawn])

    def outer() -> Tensor:
        return cost(z, y[torch.randperm(count)[:batch]])

    history = []
    for step in range(1, steps + 1):
        opt.step(inner, outer)
        if step % 100 == 0 or step == steps:
            with opt.solution(), torch.no_grad():
                history.append((step, float(cost(z, y)), float(violation(z, y, *scenarios))))
    opt.eval()
    return z.detach(), np.array(history)


def plot(history: np.ndarray, optimum: float, path: Path) -> None:
    steps, costs, violations = history.T
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.semilogx(steps, costs, label="IR-SMD")
    left.axhspan(0.99 * optimum, 1.01 * optimum, color="0.85", label="within 1% of CVXPY")
    left.set(xlabel="step", ylabel="outer level: expected cost")
    left.legend()
    right.semilogx(steps, violations)
    right.set(xlabel="step", ylabel="inner level: expected violation")
    right.set_yscale("symlog", linthresh=1e-4)
    figure.savefig(path)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenarios", type=int, default=20)
    parser.add_argument("--batch", type=int, default=5, help="scenarios that each level samples")
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--powers", type=float, nargs=2, default=[0.5, 0.25], help="of γ and λ")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/two_stage"))
    args = parser.parse_args(argv)
    if min(args.scenarios, args.batch, args.steps) < 1:
        parser.error("--scenarios, --batch and --steps must be positive")
    args.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(args.seed)
    scenarios = draw_scenarios(args.scenarios)
    optimum, best = exact(scenarios)
    capacity, history = select(scenarios, args.steps, args.batch, args.powers)
    _, found, violated = history[-1]
    replanned, _ = exact(scenarios, capacity)
    print(f"CVXPY:  cost {optimum:.4f}, capacity {best.round(3)}")
    print(f"IR-SMD: cost {found:.4f} ({found / optimum - 1:+.2%}), capacity", end=" ")
    print(f"{capacity.double().numpy().round(3)}, expected violation {violated:.1e}")
    print(f"That capacity with exact second stages: {replanned / optimum - 1:+.2%}")
    plot(history, optimum, args.out / "levels.png")
    return {"optimum": optimum, "cost": found, "violation": violated, "replanned": replanned}


if __name__ == "__main__":
    main()
