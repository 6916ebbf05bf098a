"""AC-SA with a vanishing outer weight, on all 45 settings of the IR-SMD paper's Table 2.

Every setting has the same hyperparameters: lr = 1/(2L), outer_weight=10, outer_power=1.5.
"""

import argparse
import itertools

import torch
from _inverse_problems import OUTER, PROBLEMS, SIZES, STARTS, TABLE_2

import torch_bilevel as tb


def solve(problem, starts, steps):
    """One row of x for each start. The geometry is elementwise, so the rows never interact."""
    x = (
        torch.tensor(starts, dtype=torch.float64)[:, None]
        .repeat(1, len(problem.b))
        .requires_grad_()
    )
    lr = 0.5 / problem.smoothness()
    opt = tb.ACSA([x], lr, regularizer=OUTER, outer_weight=10, outer_power=1.5)
    hessian, pull = 2 * problem.A.T @ problem.A, 2 * problem.b @ problem.A
    for _ in range(steps):
        x.grad = x.detach() @ hessian - pull
        opt.step()
    opt.eval()
    return x.detach()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    args = parser.parse_args(argv)

    print("| Problem | n | Start | Inner gap | Paper's | Times smaller | Outer gap | Paper's |")
    print("|---|---|---|---|---|---|---|---|")
    gains, shares = [], []
    for name, n in itertools.product(PROBLEMS, args.sizes):
        problem = PROBLEMS[name](n)
        for start, x in zip(STARTS, solve(problem, STARTS, args.steps), strict=True):
            (inner, outer), (their_inner, their_outer) = problem.gaps(x), TABLE_2[name, start, n]
            gains.append(their_inner / inner)
            shares.append(outer / max(their_outer, 0.005))  # the paper prints two decimals
            print(
                f"| {name} | {n} | {start:g} | {inner:.2e} | {their_inner:.2e} | {gains[-1]:.0f} "
                f"| {outer:.4f} | {their_outer:.2f} |",
                flush=True,
            )
    print(
        f"\nOver {len(gains)} settings, the inner gap is at least {min(gains):.0f} times smaller "
        f"than the paper's, and the outer gap at most {max(shares):.2f} of the paper's."
    )
    return min(gains), max(shares)


if __name__ == "__main__":
    main()
