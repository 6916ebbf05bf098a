"""Tracking an index with a portfolio on the simplex, where ``Entropy`` beats ``Euclidean``.

The index mixes a few of many assets, and each asset is sold by two funds with different fees. The
inner level is the tracking error on a stream of daily returns. Any split between twin funds tracks
equally well, so the outer level selects the portfolio with the least fee.

A gradient has entries of size 1, and so a Euclidean length of ``√n``. The bound on the error grows
as ``√n`` under ``Euclidean``, and as ``√(log n)`` under ``Entropy``. Each gets its best step size.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

import torch_bilevel as tb

FEES = torch.tensor([[0.0], [1.0]])  # a portfolio has a row for each of the twin funds
STEP_SIZES = {tb.Euclidean: np.logspace(-4, -1, 7), tb.Entropy: np.logspace(-1, 2, 7)}


def track(index: Tensor, mirror: tb.MirrorMap, lr: float, steps: int) -> np.ndarray:
    """Return rows of (step, root mean square tracking error, fee). Both are 0 at the solution."""
    generator = torch.Generator().manual_seed(0)
    x = torch.full((2, len(index)), 0.5 / len(index), requires_grad=True)
    opt = tb.IRSMD(
        [x],
        lr,
        mirror=mirror,
        constraint=tb.Simplex(),
        lr_power=0.5,
        outer_weight=0.3,
        outer_power=0.25,
        average_power=-4.0,
        outer_closure=lambda: (FEES * x).sum(),
    )

    def tracking_error() -> Tensor:
        returns = torch.randn(len(index), generator=generator)
        return (returns @ (x.sum(0) - index)).abs()

    history = []
    for step in range(1, steps + 1):
        opt.step(tracking_error)
        if step % 20 == 0 or step == steps:
            with opt.solution(), torch.no_grad():
                history.append((step, float((x.sum(0) - index).norm()), float((FEES * x).sum())))
    return np.array(history)


def main(argv: list[str] | None = None) -> dict[str, np.ndarray]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--assets", type=int, default=1000)
    parser.add_argument("--held", type=int, default=5, help="assets in the index")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("runs/simplex"))
    args = parser.parse_args(argv)
    if not 1 <= args.held <= args.assets or args.steps < 1:
        parser.error("--held must be from 1 to --assets, and --steps positive")
    args.out.mkdir(parents=True, exist_ok=True)

    index = torch.zeros(args.assets)
    index[: args.held] = 1 / args.held
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    best = {}
    for kind, step_sizes in STEP_SIZES.items():
        runs = [track(index, kind(), float(lr), args.steps) for lr in step_sizes]
        errors = [run[-1, 1] for run in runs]
        choice, name = int(np.argmin(errors)), kind.__name__
        best[name] = runs[choice]
        steps, error, fee = runs[choice].T
        print(f"{name}: lr {step_sizes[choice]:.2g}, error {error[-1]:.2g}, fee {fee[-1]:.2g}")
        axes[0].loglog(step_sizes, errors, "o-", label=name)
        axes[1].semilogy(steps, error)
        axes[2].plot(steps, fee)
    axes[0].set(xlabel="lr", ylabel="final tracking error")
    axes[1].set(xlabel="step, at the best lr", ylabel="inner level: tracking error")
    axes[2].set(xlabel="step, at the best lr", ylabel="outer level: fee")
    axes[0].legend()
    figure.savefig(args.out / "simplex.png")
    plt.close(figure)
    return best


if __name__ == "__main__":
    main()
