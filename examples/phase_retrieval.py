"""Robust phase retrieval: how much each method depends on its step size.

A unit vector x is recovered, up to sign, from b = (Ax)² by minimising mean |(Ax)² − b|, from
the usual spectral start. The loss is non-smooth and nonconvex, and its slope grows with x. Every
method runs with step size lr/√(k+1), on single samples and on batches of 8. It prints and plots
the final distance from the solution against lr.
"""

import argparse
import json
import math
import statistics
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import normalize

import torch_bilevel as tb

UNKNOWNS, MEASUREMENTS = 20, 160
SOLVED = 1e-12  # a run stops at this error

METHODS = {
    "SGD": torch.optim.SGD,
    "SMD, Polynomial": partial(tb.SMD, mirror=tb.Polynomial.from_lipschitz([1, 0, 1])),
    "ProxLinear": tb.ProxLinear,
    # The residuals' Jacobian has a constant rate of change, and grows like ‖x‖.
    "ProxLinear, Polynomial": partial(
        tb.ProxLinear, mirror=tb.Polynomial.from_composite(curvature=[1], jacobian=[0, 0, 1])
    ),
    "ProxPoint": partial(tb.ProxPoint, tolerance=0.1),
}


def final_error(method, lr, batch_size, steps, seed=0, random_start=False):
    """The distance from the solution at the end of one run, infinite if it overflowed."""
    generator = torch.Generator().manual_seed(seed)
    A = torch.randn(MEASUREMENTS, UNKNOWNS, generator=generator, dtype=torch.float64)
    truth, start = normalize(torch.randn(2, UNKNOWNS, generator=generator, dtype=torch.float64))
    b = (A @ truth) ** 2
    if not random_start:  # x is nearly orthogonal to the rows that measure little
        faint = A[b <= b.median()]
        start = torch.linalg.eigh(faint.T @ faint).eigenvectors[:, 0]
    x = start.clone().requires_grad_()
    opt = METHODS[method]([x], lr=lr)

    def closure(rows, measured):
        residuals = (rows @ x) ** 2 - measured
        if isinstance(opt, tb.ProxLinear):
            return residuals
        opt.zero_grad()
        loss = residuals.abs().mean()
        loss.backward()
        return loss

    batches = torch.randint(MEASUREMENTS, (steps, batch_size), generator=generator)
    for step, batch in enumerate(batches):
        if method == "SGD":
            opt.param_groups[0]["lr"] = lr / math.sqrt(step + 1)
        opt.step(partial(closure, A[batch], b[batch]))
        if step % 20 == 0 or step == steps - 1:
            error = min(float((x.detach() - sign * truth).norm()) for sign in (1, -1))
            if not SOLVED < error < math.inf:
                break
    return error if math.isfinite(error) else math.inf


def sweep(methods, lrs, batch_size, steps, seeds, random_start):
    """Print a table of the median errors, and return them by method."""
    print(f"\nBatch size {batch_size}, at most {steps} steps\n")
    print("| lr | " + " | ".join(f"{lr:g}" for lr in lrs) + " |\n" + "|---" * (len(lrs) + 1) + "|")
    medians = {}
    for method in methods:
        run = partial(final_error, method, random_start=random_start)
        runs = [[run(lr, batch_size, steps, seed) for seed in seeds] for lr in lrs]
        medians[method] = [statistics.median(errors) for errors in runs]
        cells = [f"{median:.0e}" for median in medians[method]]
        if len(seeds) > 1:
            solved = [sum(error < 1e-8 for error in errors) for errors in runs]
            cells = [f"{c} ({n}/{len(seeds)} solved)" for c, n in zip(cells, solved, strict=True)]
        print(f"| {method} | " + " | ".join(cells) + " |", flush=True)
    return medians


def plot(panels, lrs, path):
    overflow = 1e4
    figure, axes = plt.subplots(1, len(panels), figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (title, errors) in zip(axes, panels.items(), strict=True):
        for method, values in errors.items():
            number = list(METHODS).index(method)
            heights = [min(max(value, SOLVED), overflow) for value in values]
            style = {"color": f"C{number}", "marker": "xsoD^"[number], "fillstyle": "none"}
            ax.loglog(lrs, heights, label=method, **style)
        ax.set(title=title, xlabel="lr")
        ax.grid(alpha=0.3)
    ticks = {SOLVED: "≤ 1e-12", 1e-8: "1e-8", 1e-4: "1e-4", 1: "1", overflow: "≥ 1e4, or overflow"}
    axes[0].set_yticks(list(ticks), list(ticks.values()))
    axes[0].set_ylabel("final distance from the solution")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lrs", type=float, nargs="+", default=[0.01, 0.1, 1, 10, 100, 1000])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--steps", type=int, default=8000, help="with single samples")
    parser.add_argument("--batch-steps", type=int, default=300, help="with batches of 8")
    parser.add_argument("--instances", type=int, default=1, help="random problems for each point")
    parser.add_argument("--random-start", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("runs/phase_retrieval"))
    args = parser.parse_args(argv)

    run = partial(sweep, lrs=args.lrs, seeds=range(args.instances), random_start=args.random_start)
    # ProxPoint calls the closure several times a step, which is too slow for the long runs.
    one_call = [method for method in args.methods if method != "ProxPoint"]
    panels = {
        f"Single samples, {args.steps} steps": run(one_call, batch_size=1, steps=args.steps),
        f"Batches of 8, {args.batch_steps} steps": run(
            args.methods, batch_size=8, steps=args.batch_steps
        ),
    }
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "errors.json").write_text(json.dumps({"lr": args.lrs, **panels}))
    plot(panels, args.lrs, args.out / "phase_retrieval.png")
    return panels


if __name__ == "__main__":
    main()
