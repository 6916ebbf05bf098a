"""Which kind of step a run takes, and how it passes from one kind to the other.

Every run begins with first-order steps, and stands still at the start of each stage. If the same
gradient comes twice it turns to the path. If the path fails, first-order steps take over for good.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_bilevel.optim.core import Block, Group, is_sharded
from torch_bilevel.optim.methods._autoir import _averaged, _messages
from torch_bilevel.optim.methods._autoir._averaged import Schedule
from torch_bilevel.optim.methods._autoir._exact import FlatSpace, Path, Sample, rank_limit
from torch_bilevel.optim.methods._autoir._progress import TRIES, Progress

POINTS = ("point", "mean", "answer")

# Weights that are replaced more often than this are being projected, and the schedule goes on.
_STEPS_BETWEEN_RESTARTS = 10
_STEPS_BEFORE_THE_SURVEY = 90
_NEAR = 0.1  # after a smaller move, a failed path's answer is a better start than the run's own
# Past this power of the largest number, a squared norm could overflow within a stage.
_SAFE_POWER = 0.35


class Observation(NamedTuple):
    """What a step knows beside the gradients."""

    max_loss: float | None
    loss: float = math.nan  # this and the outer closure's value are read only under a budget
    outer_value: float = math.nan
    has_overflowed: bool = False  # if so, the gradients are of another point


def step(
    progress: Progress, blocks: list[Block], groups: list[Group], seen: Observation
) -> Progress:
    """Move the blocks, and return the run's progress. An error leaves the blocks as they were."""
    is_new = progress.schedule.steps == 0 or any(block["is_new"] for block in blocks)
    if not is_new and _follow_path(progress, blocks, seen):
        return progress
    dtypes = {block.states[0]["point"].dtype for block in blocks}
    precision = max(map(torch.finfo, dtypes), key=lambda each: each.eps)
    norms = _averaged.gradient_norms(blocks)
    _require_in_range(progress.schedule, sum(norms), precision)
    if is_new or progress.path is not None:
        progress = _restarted(progress, blocks)

    schedule = progress.schedule
    if schedule.stands_still:
        is_exact = _averaged.repeats(blocks, schedule, norms[0])
        if is_exact and _begin_path(progress, blocks, seen):
            return progress
        schedule.stands_still = progress.has_ended = is_exact and schedule.has_ended(precision.eps)
    else:
        budget = seen.max_loss
        least = 0.0 if budget is None else schedule.affordable_weight(seen.loss, budget)
        _averaged.take_in(blocks, schedule, norms, least, precision.eps)
    if not schedule.stands_still:
        _averaged.move(blocks, groups, schedule)
        _survey_scales(progress, blocks, seen)
        if schedule.steps == schedule.stage_end:
            last_move = progress.last_move
            progress.last_move = _averaged.end_stage(blocks, schedule, last_move, precision.eps)
    return progress


def start(block: Block) -> None:
    if block.group["constraint"] is not None:
        in_own_geometry = not (block.mirror.euclidean or block.adaptive)
        x = block.prox(block.to_dual(block.x), 0) if in_own_geometry else block.feasible_start()
        block.move_to(x)
    for name in POINTS:
        block[name] = block.x


def _restarted(progress: Progress, blocks: list[Block]) -> Progress:
    """Begin again from the present weights, since the problem is another."""
    steps = progress.schedule.steps
    is_due = steps == 0 or steps - progress.last_start >= _STEPS_BETWEEN_RESTARTS
    if is_due or progress.path is not None:
        for block in blocks:
            start(block)
        tries = TRIES if any(block["is_new"] for block in blocks) else progress.tries_left
        size = _averaged.norm(blocks, [block.x for block in blocks])
        progress = Progress(Schedule.starting(size), tries_left=tries)
    progress.last_start = progress.schedule.steps
    for block in blocks:
        block["is_new"] = False
    return progress


def _require_in_range(schedule: Schedule, gradient_norm: float, precision: torch.finfo) -> None:
    if schedule.size > precision.max**_SAFE_POWER and schedule.size > schedule.start_size:
        raise FloatingPointError(f"{_messages.unbounded(schedule)}. The step was not taken")
    if not math.isfinite(gradient_norm):
        raise FloatingPointError(
            f"a gradient is not finite, or its square overflows {precision.dtype}, so the step was "
            "not taken. Use float64, or scale the level down, which does not change the answer"
        )


def _survey_scales(progress: Progress, blocks: list[Block], seen: Observation) -> None:
    if progress.spread is None and progress.schedule.steps > _STEPS_BEFORE_THE_SURVEY:
        progress.survey = survey = _averaged.surveyed(blocks, progress.survey)
        if survey.is_done:
            # Under a budget, λ stays large enough to settle the flattest directions.
            jointly = progress.schedule.noisy and seen.max_loss is None
            progress.survey, progress.spread = None, _averaged.spread_of(blocks, survey, jointly)


# The path.


def _begin_path(progress: Progress, blocks: list[Block], seen: Observation) -> bool:
    """Turn to the steps for exact gradients, if the problem is of a kind that they can take."""
    params, schedule = [p for block in blocks for p in block.params], progress.schedule
    parts = [block.group[name] for block in blocks for name in ("regularizer", "constraint")]
    if (
        progress.tries_left <= 0
        or progress.last_start > schedule.steps - _STEPS_BETWEEN_RESTARTS
        or not rank_limit(sum(p.numel() for p in params))
        or any(is_sharded(p) or p.element_size() < 4 for p in params)
        or any(part is not None and part.nonconvex for part in parts)
    ):
        return False
    space, eps = FlatSpace(blocks), max(torch.finfo(p.dtype).eps for p in params)
    sample, scales = _sample(space, seen), (schedule.size, schedule.slope)
    with np.errstate(all="ignore"):
        progress.path = Path.starting(space, sample, *scales, eps, seen.max_loss)
    space.move_to(progress.path.trial)
    return True


def _follow_path(progress: Progress, blocks: list[Block], seen: Observation) -> bool:
    """Take a step along the path, and return False if there is none or it must be left."""
    if (path := progress.path) is None:
        return False
    space, answer = FlatSpace(blocks), path.answer
    sample = _sample(space, seen)
    with np.errstate(all="ignore"):
        outer_square = float(sample.outer @ sample.outer)
        if not math.isfinite(sample.inner @ sample.inner + outer_square):
            return False
        is_interrupted = not path.asked_for(sample.x) or path.max_loss != seen.max_loss
        if not is_interrupted and seen.has_overflowed:
            path.retreat()
        elif not is_interrupted:
            try:
                path.step(space, sample)
            except (ArithmeticError, np.linalg.LinAlgError):  # beyond float64's range
                path.has_failed = True
    # One gradient that differs from the last at the same point may be corrupt.
    if is_interrupted or path.surprises > 1:
        progress.tries_left = TRIES - 1 if path.is_confirmed else progress.tries_left - 1
        return False
    if path.has_failed or not np.isfinite(path.trial).all():
        point = path.answer if path.move < _NEAR else space.join(b["mean"] for b in space.blocks)
        space.move_to(point)
        space.write("answer", point)
        progress.path, progress.tries_left, progress.schedule = None, 0, Schedule()
        return True
    space.move_to(path.trial)
    if path.answer is not answer:
        space.write("answer", path.answer)
    progress.schedule.steps += 1
    progress.schedule.closure_square = progress.schedule.closure_square or outer_square
    return True


def _sample(space: FlatSpace, seen: Observation) -> Sample:
    x, inner = space.read(), space.join(block.inner_gradient() for block in space.blocks)
    outer = np.zeros_like(x)
    if space.blocks[0].outer:
        outer = space.join(block.gather(block.outer) for block in space.blocks)
    if seen.max_loss is None:
        return Sample(x, inner, outer)
    return Sample(x, inner, outer, seen.loss, seen.outer_value + space.regularizer_value(x))
