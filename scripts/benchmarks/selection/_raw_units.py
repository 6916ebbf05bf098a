"""AutoIR with no options on real problems: its error, what it claims, and its time."""

import math
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import cvxpy as cp
import torch
from torch import Tensor

from scripts.benchmarks._common import markdown_table

from . import _held_out, _real
from ._kinds import FIRST_HELD_OUT_SEED
from ._real_problem import Maker, RealProblem, build

MOST_GRADIENTS, TARGET = 5000, 1e-3
TOLERANCES, PROMISE = (1e-2, 1e-3, 1e-4), 10  # `converged` promises ten times its tolerance
STEPS_AFTER = 100  # a run goes on for this long after the strictest claim was first made


@dataclass
class Claim:
    """When ``converged(tolerance)`` was first true, and the worst error at any step when it was."""

    tolerance: float
    first: int | None = None
    worst: float = 0.0

    def note(self, step: int, error: float) -> None:
        self.first, self.worst = self.first or step, max(self.worst, error)

    @property
    def is_false(self) -> bool:
        return self.worst > PROMISE * self.tolerance

    def __str__(self) -> str:
        if self.first is None:
            return "never"
        return f"{self.first:,} ({self.worst:.0e}{', FALSE' if self.is_false else ''})"


@dataclass
class Outcome:
    """What a run said to its user."""

    warned: bool = False
    raised: bool = False

    def __str__(self) -> str:
        return "raised" if self.raised else "yes" if self.warned else "no"


def real(args: Namespace) -> str:
    return _table(_real.PROBLEMS, args)


def held_out(args: Namespace) -> str:
    return _table(_held_out.PROBLEMS, args)


def batches(args: Namespace) -> str:
    """The problems that come in batches, beside the same from exact gradients."""
    rows = []
    for problem, seed in _cases(_real.PROBLEMS, args):
        if problem.batch is None or problem.rows is None:
            continue
        exact, _ = problem.exact()
        draws = torch.Generator().manual_seed(seed)
        sampled = torch.randint(problem.rows, (args.steps, problem.batch), generator=draws)
        for label, picks in {"all": [slice(None)] * MOST_GRADIENTS, problem.batch: sampled}.items():
            x, opt, outer = problem.optimizer()
            with _listening() as outcome:
                for pick in picks:
                    opt.zero_grad()
                    opt.step(lambda: problem.inner(x, pick), outer)  # noqa: B023
            with opt.solution():
                answer = x.detach().clone()
            excess = float(problem.outer(answer) / problem.outer(exact)) - 1
            loss = float(problem.inner(answer))
            fit = f"{loss / problem.max_loss - 1:+.3%}" if problem.max_loss else f"{loss:.1e}"
            figures = [f"{len(picks):,}", f"{_error(answer, exact):.1e}", fit, f"{excess:+.3%}"]
            rows.append([problem.name, seed, label, *figures, outcome])
    header = ["Problem", "Seed", "Batch", "Steps", "Error", "Loss, or over max_loss", "h over h*"]
    return markdown_table([*header, "Warned"], rows)


def references(args: Namespace) -> str:
    """How far the exact solutions, which are Clarabel's, lie from those of SCS."""
    rows = [
        [problem.name, seed, f"{_error(problem.exact(cp.SCS)[0], problem.exact()[0]):.0e}"]
        for problem, seed in _cases([*_real.PROBLEMS, *_held_out.PROBLEMS], args)
    ]
    return markdown_table(["Problem", "Seed", "Relative distance"], rows)


def _cases(makers: Sequence[Maker], args: Namespace) -> Iterator[tuple[RealProblem, int]]:
    for make in makers:
        if not args.only or make.__name__ in args.only:
            for seed in range(FIRST_HELD_OUT_SEED, FIRST_HELD_OUT_SEED + args.seeds):
                yield build(make, seed), seed


def _table(makers: Sequence[Maker], args: Namespace) -> str:
    rows, met, silent, false = [], 0, 0, 0
    for problem, seed in _cases(makers, args):
        if not rows:  # neither side's time is to include its imports
            problem.exact()
            _solve(problem, max_steps=10)
        exact, peer_seconds = problem.exact()
        error, claims, outcome = _follow(problem, exact)
        met += error <= TARGET
        silent += error > TARGET and not (outcome.warned or outcome.raised)
        false += any(claim.is_false for claim in claims)
        answer, steps, seconds = _solve(problem, MOST_GRADIENTS)
        solved = [steps, f"{_error(answer, exact):.0e}", f"{seconds:.2f}", f"{peer_seconds:.3f}"]
        ratio = f"{seconds / peer_seconds:,.1f}"
        rows.append([problem.name, seed, f"{error:.1e}", *claims, outcome, *solved, ratio])
    header = ["Problem", "Seed", "Error", *(f"converged({each:g})" for each in TOLERANCES)]
    header += ["Warned", "solve: steps", "Error", "Seconds", "CVXPY's", "Ratio"]
    return (
        f"{markdown_table(header, rows)}\n\nUnder converged: the first step at which it was true, "
        f"and the worst error while it was. After {MOST_GRADIENTS:,} gradients, {met} of "
        f"{len(rows)} runs were within {TARGET:g}, and {silent} of the rest gave no warning. "
        f"In {false}, converged was true at over {PROMISE} times its tolerance."
    )


def _follow(problem: RealProblem, exact: Tensor) -> tuple[float, list[Claim], Outcome]:
    """Take every step, and test each claim that is made on the way."""
    x, opt, outer = problem.optimizer()
    claims = [Claim(tolerance) for tolerance in TOLERANCES]

    def error() -> float:
        with opt.solution():
            return _error(x.detach(), exact)

    with _listening() as outcome:
        for step in range(1, MOST_GRADIENTS + 1):
            opt.zero_grad()
            opt.step(lambda: problem.inner(x), outer)
            if made := [claim for claim in claims if opt.converged(claim.tolerance)]:
                distance = error()
                for claim in made:
                    claim.note(step, distance)
            if step > (claims[-1].first or step) + STEPS_AFTER:
                break
    return error(), claims, outcome


def _solve(problem: RealProblem, max_steps: int) -> tuple[Tensor, str, float]:
    began, steps = time.process_time(), "raised"
    x, opt, outer = problem.optimizer()
    with _listening():
        result = opt.solve(lambda: problem.inner(x), outer, max_steps=max_steps)
        steps = f"{result.steps:,}{'' if result.converged else ', not converged'}"
    return x.detach(), steps, time.process_time() - began


@contextmanager
def _listening() -> Iterator[Outcome]:
    """Record warnings, and end the run at a refused step, so that the other problems still run."""
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            yield outcome
        except FloatingPointError:
            outcome.raised = True
    outcome.warned = bool(heard)


def _error(answer: Tensor, exact: Tensor) -> float:
    error = float((answer - exact).norm() / exact.norm())
    return math.inf if math.isnan(error) else error
