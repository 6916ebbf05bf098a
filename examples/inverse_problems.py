"""IR-SMD on the Baart, Foxgood and Phillips equations, beside Table 2 of its paper.

It prints both gaps for each start and size, and the slope of the inner gap on log-log axes, which
Theorem 2 bounds by ``δ − 1/2``. The paper ran each setting for 250 seconds and does not give its
constants. Here one rule sets them for every problem, and a run takes seconds.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from _inverse_problems import OUTER, PROBLEMS, SIZES, STARTS, TABLE_2, Problem

import torch_bilevel as tb


class Curve(NamedTuple):
    steps: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    def slope(self) -> float:
        """Of the inner gap, over the last three quarters of the run."""
        late = self.steps >= self.steps[-1] / 4
        return float(np.polyfit(np.log(self.steps[late]), np.log(self.inner[late]), 1)[0])


def solve(problem: Problem, steps: int, delta: float) -> dict[float, Curve]:
    """Run from every start at once. The geometry is elementwise, so the rows never interact."""
    x = torch.outer(torch.tensor(STARTS), torch.ones_like(problem.x_true)).requires_grad_()
    # The first steps are far too long for stability. The box holds them, and the average forgets.
    lr = 40 / problem.smoothness()
    opt = tb.IRSMD(
        [x],
        lr,
        regularizer=OUTER,
        constraint=tb.Box(-10, 10),  # the theorem asks for a compact set
        outer_weight=0.5 / lr,  # and for lr · outer_weight ≤ 1/μ_h = 2
        average_power=-6.0,
        **tb.selection_powers(delta),
    )
    hessian, pull = 2 * problem.A.T @ problem.A, 2 * problem.A.T @ problem.b
    marks, gaps = np.unique(np.geomspace(1, steps, 80).round().astype(int)), []
    for count in np.diff(marks, prepend=0):
        for _ in range(count):
            x.grad = x.detach() @ hessian - pull  # half the work of autograd
            opt.step()
        with opt.solution():
            gaps.append([problem.gaps(row) for row in x])
    return {start: Curve(marks, *np.array(gaps)[:, row].T) for row, start in enumerate(STARTS)}


def plot(curves: dict[tuple[str, float, int], Curve], delta: float, path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), sharex=True, layout="constrained")
    for name, (top, bottom) in zip(PROBLEMS, axes.T, strict=True):
        shown = {n: curve for (of, start, n), curve in curves.items() if (of, start) == (name, 0)}
        for n, curve in shown.items():
            (line,) = top.loglog(curve.steps, curve.inner, label=f"n = {n}")
            bottom.loglog(curve.steps, curve.outer)
            for panel, gap in zip((top, bottom), TABLE_2[name, 0, n], strict=True):
                if gap:  # the paper rounds some to zero
                    panel.plot(1.4 * curve.steps[-1], gap, "<", color=line.get_color())
        rate = curve.inner[-1] * (curve.steps / curve.steps[-1]) ** (delta - 0.5)
        top.loglog(curve.steps, rate, "k--", label=f"slope {delta - 0.5:g}")
        top.set_title(name.title())
        bottom.set_xlabel("step")
    axes[0, 0].set_ylabel("inner gap")
    axes[1, 0].set_ylabel("outer gap")
    axes[0, 0].legend()
    figure.suptitle("IR-SMD from 0. Triangles mark the paper's gaps after 250 seconds")
    figure.savefig(path)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[tuple[str, float, int], Curve]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--delta", type=float, default=0.1, help="δ of Theorem 2")
    parser.add_argument("--out", type=Path, default=Path("runs/inverse_problems"))
    args = parser.parse_args(argv)
    if args.steps < 2 or not 0 < args.delta < 0.5:
        parser.error("--steps must be at least 2, and --delta between 0 and 0.5")
    args.out.mkdir(parents=True, exist_ok=True)

    curves = {}
    print("| Problem | n | Start | Inner gap | Paper | Outer gap | Paper | Slope |")
    print("|---|---|---|---|---|---|---|---|")
    for name, build in PROBLEMS.items():
        for n in args.sizes:
            for start, curve in solve(build(n), args.steps, args.delta).items():
                curves[name, start, n] = curve
                inner, outer = TABLE_2[name, start, n]
                print(
                    f"| {name.title()} | {n} | {start:g} | {curve.inner[-1]:.1e} | {inner:.1e} "
                    f"| {curve.outer[-1]:.2f} | {outer:.2f} | {curve.slope():.2f} |"
                )
    inner_wins = sum(curve.inner[-1] <= TABLE_2[key][0] for key, curve in curves.items())
    outer_wins = sum(round(curve.outer[-1], 2) <= TABLE_2[key][1] for key, curve in curves.items())
    print(f"\nOf {len(curves)} settings, {inner_wins} reach the paper's inner gap", end=" ")
    print(f"and {outer_wins} its outer gap.")
    slopes = [curve.slope() for curve in curves.values()]
    print(f"Slopes are {min(slopes):.2f} to {max(slopes):.2f}; the rate is {args.delta - 0.5:g}.")
    plot(curves, args.delta, args.out / "gaps.png")
    return curves


if __name__ == "__main__":
    main()
