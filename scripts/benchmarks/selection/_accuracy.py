"""The distance ``‖x − x*‖ / ‖x*‖``, on seeds that played no part in choosing AutoIR's constants."""

import itertools
import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torch_bilevel as tb
from scripts.benchmarks._common import markdown_table

from ._exact import solution
from ._kinds import DEVELOPMENT, FIRST_HELD_OUT_SEED, HELD_OUT, build
from ._problem import Array, Level, Problem
from ._run import Run

SMOOTH_TARGET, ROUGH_TARGET = 1e-3, 2e-2
TOLERANCE, PROMISED = 1e-3, 1e-2  # what `converged` is asked, and what should then hold
CHECK_EVERY = 10
FINISHED = 1e-5  # a run that has converged this far is not taken further


def _case(name: str, seed: int, args: Namespace) -> tuple[Problem, Array]:
    problem = build(name, FIRST_HELD_OUT_SEED + seed)
    return problem, solution(problem, args.cache)


def kinds(args: Namespace) -> str:
    rows, errors, met, stops = [], [], 0, []
    for name in (*HELD_OUT, *DEVELOPMENT):
        early, final = [], []
        for seed in range(args.seeds if name in HELD_OUT else 1):
            problem, exact = _case(name, seed, args)
            run, stop = Run(problem), None
            for step in range(CHECK_EVERY, args.steps + 1, CHECK_EVERY):
                run.advance(CHECK_EVERY)
                if stop is None and run.opt.converged(TOLERANCE):
                    stops.append(stop := (step, run.error(exact)))
                if step == args.steps // 10:
                    early.append(run.error(exact))
                if step >= args.steps // 10 and run.opt.converged(FINISHED):
                    break
            final.append(run.error(exact))
        target = SMOOTH_TARGET if problem.is_smooth_and_exact else ROUGH_TARGET
        errors += final
        met += sum(error <= target for error in final)
        figures = [f"{target:g}", f"{max(early):.0e}", ", ".join(f"{e:.1e}" for e in final)]
        rows.append([name, "held out" if name in HELD_OUT else "development", *figures])
    header = ["Problem", "Kind", "Target", f"Worst at {args.steps // 10:,}", f"At {args.steps:,}"]
    return (
        f"{markdown_table(header, rows)}\n\n{met} of {len(errors)} runs met their target, and the "
        f"worst was {max(errors):.1e} off. converged({TOLERANCE:g}) stopped {len(stops)}, after a "
        f"median of {np.median([step for step, _ in stops]):,.0f} steps. Of those, "
        f"{sum(error < PROMISED for _, error in stops)} were within {PROMISED:g}, and the worst "
        f"was {max((error for _, error in stops), default=math.nan):.1e} off."
    )


def invariance(args: Namespace) -> str:
    variants: dict[str, dict[str, Any]] = {
        "As it is": {},
        "f × 1e3, h × 1e-3": {"scales": (1e3, 1e-3)},
        "f × 1e-3, h × 1e3": {"scales": (1e-3, 1e3)},
        "float32": {"dtype": np.float32},
    }
    rows = []
    for name in ("group_sparsity", "smoothest_in_a_box", "huber_epochs", "sparse_margin"):
        problem, exact = _case(name, 0, args)
        runs = (Run(problem, **options).advance(args.steps) for options in variants.values())
        rows.append([name, *(f"{run.error(exact):.1e}" for run in runs)])
    return markdown_table(["Problem", *variants], rows)


def released(args: Namespace) -> str:
    """The published method that suits each problem, at its defaults and at the best of a grid."""
    rows = []
    for name in HELD_OUT:
        problem, exact = _case(name, 0, args)
        method = tb.ACSA if problem.is_smooth_and_exact else tb.IRSMD
        builders = [tb.AutoIR, method, *(partial(method, **each) for each in _grid(problem, exact))]
        ours, default, *tuned = (_error(problem, exact, each, args.steps) for each in builders)
        rows.append([name, f"{ours:.1e}", method.__name__, f"{default:.1e}", f"{min(tuned):.1e}"])
    return markdown_table(["Problem", "AutoIR", "Method", "Defaults", "Best of 9"], rows)


def _grid(problem: Problem, exact: Array) -> Iterator[dict[str, float]]:
    """Three step sizes by three outer weights, centred with the help of the exact solution."""
    inner, size = problem.inner, float(np.linalg.norm(exact))
    nearby = exact.ravel() * np.random.default_rng(0).uniform(0, 2, exact.size)
    steepness = _slope(inner, nearby)
    if isinstance(problem.outer, Level):
        balance = steepness / _slope(problem.outer, nearby)
    else:
        balance = steepness * size / float(problem.outer(torch.from_numpy(exact)))
    if problem.is_smooth_and_exact:
        smoothness = 2 * np.linalg.norm(inner.A, 2) ** 2 / len(inner.b)
        for lr, weight in itertools.product((0.5, 2, 8), (0.1, 3, 100)):
            yield {"lr": lr / smoothness, "outer_weight": weight * balance, "outer_power": 1.5}
    else:
        for lr, weight in itertools.product((0.3, 2, 12), (0.03, 0.2, 1.2)):
            options = {"lr": lr * size / steepness, "outer_weight": weight * balance}
            yield {**options, "average_power": -4.0}


def _slope(level: Level, x: Array) -> float:
    gradient = level.oracle(np.random.default_rng(0), np.float64)
    return float(np.mean([np.sum(gradient(x) ** 2) for _ in range(100)]) ** 0.5)


def _error(problem: Problem, exact: Array, method: Callable[..., Any], steps: int) -> float:
    with warnings.catch_warnings():  # of schedules too weak to select, and of overflow
        warnings.simplefilter("ignore")
        try:
            return Run(problem, method).advance(steps).error(exact)
        except FloatingPointError:
            return math.inf
