"""One first-order step of all the blocks, with what it measures before and after."""

import math

import torch
from torch import Tensor

from torch_bilevel.optim.core import Block, Group, local, singles_of, sum_over_shards
from torch_bilevel.optim.methods._autoir._averaged import _measures
from torch_bilevel.optim.methods._autoir._averaged._scales import ScaleSurvey
from torch_bilevel.optim.methods._autoir._averaged._schedule import Schedule
from torch_bilevel.optim.methods._autoir._averaged._update import update

NO_MOVE = [0.0] * _measures.SKETCH_SIZE


def gradient_norms(blocks: list[Block]) -> tuple[float, float]:
    """Of the inner loss, and of the outer closure."""
    inner = _measures.norm(blocks, [block.inner_gradient() for block in blocks])
    return inner, _measures.norm(blocks, [block.outer_gradient() for block in blocks])


def take_in(
    blocks: list[Block], schedule: Schedule, norms: tuple[float, float], least: float, eps: float
) -> None:
    """Choose ``λ``, no less than ``least``, and leave ``g`` in the buffer ``gradient``."""
    if schedule.in_first_stage:
        schedule.regularizer_slope = _measures.regularizer_slope(blocks, "point")
    inner_norm, kept = _clipped(norms[0], schedule)
    closure_norm = norms[1]
    is_first = schedule.weigh(inner_norm, closure_norm, least, eps)
    change = _replace_gradients(blocks, schedule.applied_weight, kept)
    schedule.was_outlier = kept < 1
    if is_first:
        change = math.hypot(inner_norm, schedule.applied_weight * closure_norm)
    schedule.note_change(change, inner_norm, eps)


def repeats(blocks: list[Block], schedule: Schedule, inner_norm: float) -> bool:
    """Take in a second gradient at one point, and say whether it is the same as the first."""
    _, kept = _clipped(inner_norm, schedule)
    differs = schedule.is_noise(_replace_gradients(blocks, schedule.applied_weight, kept))
    schedule.noisy = differs and kept == 1 and not schedule.was_outlier  # which may be corrupt
    return not differs


def _clipped(norm: float, schedule: Schedule) -> tuple[float, float]:
    """An inner gradient's norm once an outlier is cut, and the share of it that is kept."""
    clipped = min(norm, schedule.longest_gradient)
    return clipped, clipped / norm if norm else 1.0


def _replace_gradients(blocks: list[Block], outer_weight: float, kept: float) -> float:
    """Keep ``g = kept · g_f + λ g_h``, and return its distance from the last."""
    squares = []
    for block in blocks:
        block.outer_weight = outer_weight / kept
        gradient = block.gradient() if kept == 1 else block.gradient() * kept
        squares.append(_measures.square(block["gradient"].sub_(gradient)))
        block["gradient"] = gradient
    return math.sqrt(_measures.total(blocks, squares))


def move(blocks: list[Block], groups: list[Group], schedule: Schedule) -> None:
    _follow_mirror_maps(blocks, groups, schedule)
    step = schedule.advance()
    for block in blocks:
        update(block, step)
        if schedule.in_first_stage:
            block["answer"] = block["mean"]
    for block in blocks:
        block.group["lead"] = step.lead


def _follow_mirror_maps(blocks: list[Block], groups: list[Group], schedule: Schedule) -> None:
    is_due = schedule.in_first_stage or schedule.steps == schedule.stage_start
    for group in groups:
        if group["mirror"].euclidean:
            group["curvature"] = 1.0
        elif is_due or group["mirror"].adaptive:
            members = [block for block in blocks if block.group is group]
            for block in members:
                block.adapt(block["gradient"])
            found = members and _measures.curvature(singles_of(members), schedule.size)
            group["curvature"] = found or group["curvature"]


def end_stage(
    blocks: list[Block], schedule: Schedule, last_move: list[float], eps: float
) -> list[float]:
    """Make the stage's mean the answer, and return a sketch of that move."""
    stage, sketch = _measures.stage(singles_of(blocks), last_move)
    schedule.regularizer_slope = _measures.regularizer_slope(blocks, "mean")
    kept = schedule.kept_share(stage)
    for block in singles_of(blocks):
        mean = block["mean"]
        answer = mean.lerp(block["answer"], kept)
        if block.group["constraint"] is None:  # what was zero all through the stage stays so
            answer.masked_fill_(mean == 0, 0)
        block["answer"] = answer
    schedule.end_stage(stage, eps)
    return sketch


def surveyed(blocks: list[Block], survey: ScaleSurvey | None) -> ScaleSurvey:
    """Add this step's inner gradient, or this rank's shard of it, to a survey of its scales."""
    parts = [local(block.inner_gradient()).flatten() for block in singles_of(blocks)]
    gradient: Tensor = torch.cat([part.to(parts[0].device) for part in parts])
    survey = survey or ScaleSurvey.of(gradient)
    survey.add(gradient)
    return survey


def spread_of(blocks: list[Block], survey: ScaleSurvey, jointly: bool) -> float:
    """The survey's result, the same on every rank. That of shards is their root sum of squares."""
    params = [block.params[0] for block in blocks]
    own = local(params[0]).new_tensor(survey.spread(jointly) ** 2, dtype=torch.float32)
    return math.sqrt(sum_over_shards(own, params))
