"""The warning of a method whose schedule the user sets, when that schedule cannot select.

Such a method steps on ``f + λ_k h``, with ``γ_k`` and ``λ_k`` powers of ``k``. If all its outer
steps together could hardly move the weights, it will stop at any minimiser of ``f``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_bilevel.optim.core import BilevelOptimizer, Block, Group, is_sharded, singles_of

# The first step, and one at which the weights have about the size that they will keep.
JUDGED_STEPS = (0, 200)
# The schedule is judged by what it can do in this many steps, or cycles.
_HORIZON = 10_000
# Selecting takes moves as large as the weights, so one that stays under this share cannot.
_LEAST_PULL = 0.2
# If even this multiple of the schedule moves nothing, `h` is at its least and all is well.
_BOUNDLESS = 1e6
# The share of the closure's first gradient that may be left before it counts as spent.
_SPENT = 0.5

# From a group, its `lr` and the steps counted from 1: what multiplies `λ_k` in each step's prox.
# None stands for `lr / k**lr_power`.
StepSizes = Callable[[Group, float, Tensor], Tensor]


def judge_schedule(
    method: BilevelOptimizer, blocks: list[Block], step_sizes: StepSizes | None = None
) -> None:
    """Call this ahead of the update at each of the ``JUDGED_STEPS``."""
    if not method.check_finite:  # no synchronisation is wanted
        return
    step, blocks = blocks[0].group["step"], list(filter(_is_selecting, singles_of(blocks)))
    slopes = [block.outer_gradient() for block in blocks]
    slope = sum(_length(each) for each in slopes if each is not None)
    if step == 0:
        method.notes["first outer slope"] = slope
        return
    if not blocks or slope < _SPENT * method.notes.get("first outer slope", 0.0):
        return
    size = sum(_length(block.x) for block in blocks)
    pull, most = (
        sum(_pull(*pair, step_sizes, scale) for pair in zip(blocks, slopes, strict=True))
        for scale in (1.0, _BOUNDLESS)
    )
    if pull < _LEAST_PULL * size < most:
        method.warn_once(
            "weak schedule",
            f"{method.method_name}'s schedule is too weak to select: in {_HORIZON:,} steps the "
            f"outer objective could move the weights by only {pull / size:.2%} of their size, "
            "so the run will stop at any minimiser of the loss. Raise outer_weight or lr, or "
            "use AutoIR, which needs no tuning",
        )


def _pull(block: Block, slope: Tensor | None, step_sizes: StepSizes | None, scale: float) -> float:
    """How far the whole schedule's outer steps would take a block, were there no loss."""
    group, k = block.group, torch.arange(1.0, _HORIZON + 1, dtype=torch.float64, device="cpu")
    lr = max(float(group.get(name, 0)) for name in ("lr", "initial_lr", "max_lr"))
    sizes = lr / k ** group["lr_power"] if step_sizes is None else step_sizes(group, lr, k)
    weight = scale * float(group["outer_weight"]) * float((sizes / k ** group["outer_power"]).sum())
    dual = block.to_dual(block.x)
    try:
        pulled = block.prox(dual if slope is None else dual.sub(slope, alpha=weight), weight)
    except ValueError:  # so long a step has no end
        return float("inf")
    return _length(pulled - block.x)


def _is_selecting(block: Block) -> bool:
    group = block.group
    has_outer = group["regularizer"] is not None or any(p in block.outer for p in block.params)
    # Not a shard, nor the few rows of a lazy step.
    is_whole = type(block) is Block and not any(map(is_sharded, block.params))
    return bool(has_outer and is_whole and group["outer_power"] and group["outer_weight"])


def _length(vector: Tensor) -> float:
    """The L1 norm, which adds up over blocks however they are cut."""
    return float(vector.abs().sum())
