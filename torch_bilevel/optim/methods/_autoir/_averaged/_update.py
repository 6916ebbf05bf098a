"""One step of one block, given the schedule's numbers."""

import math
from typing import Any

from torch import Tensor

from torch_bilevel.optim.core import Block, elastic_weights, is_large_on_cpu, run_kernel
from torch_bilevel.optim.methods._autoir._averaged._schedule import Update

_RETREATS = 30


def update(block: Block, step: Update) -> None:
    """The parameters hold ``y = x + β (z − x)``, from which ``x`` follows and needs no buffer."""
    group, gradient = block.group, block["gradient"]
    size = float(group["lr"]) * group["curvature"] * step.size
    back = group["lead"] / (1 - group["lead"])
    forth = step.share + step.lead - step.share * step.lead
    if is_large_on_cpu(gradient) and _fused(block, size, back, forth, step):
        return
    z = block["point"]
    x = block.x.lerp_(z, -back)
    if step.pull:
        z.lerp_(block["answer"], step.pull)
    if block.mirror.positive:  # a multiplicative step would take too long to revive a smaller entry
        z.clamp_min_(step.least_norm / math.sqrt(block.size))
    block["point"] = z = _mirror_step(block, z, gradient, size, step.outer_weight)
    block.move_to(x.lerp_(z, forth))
    block["mean"] = block["mean"].lerp_(z, step.mean_share)


def _mirror_step(block: Block, z: Tensor, gradient: Tensor, size: float, weight: float) -> Tensor:
    dual = block.to_dual(z)
    for _ in range(0 if block.mirror.euclidean else _RETREATS):
        try:
            return block.prox(dual.sub(gradient, alpha=size), size * weight)
        except ValueError:  # as under Burg, where too long a step has no minimiser
            size /= 2
    return block.prox(dual.sub(gradient, alpha=size), size * weight)


def _fused(block: Block, size: float, back: float, forth: float, step: Update) -> bool:
    """The same in one pass over memory, for one tensor under an elastic net, if that applies."""
    weights = elastic_weights(block.group, size * step.outer_weight)
    if weights is None or not block.mirror.euclidean or len(block.params) > 1:
        return False
    y = block["iterate"]  # which equals the weights, or is their master copy
    tensors = [y, *(block[name] for name in ("point", "mean", "answer", "gradient"))]
    numbers = size, weights[0], 1 + weights[1], back, forth, step.pull, step.mean_share
    if not run_kernel(_kernel, tensors, *numbers):
        return False
    block.move_to(y)
    return True


def _kernel(
    y: Any, z: Any, mean: Any, answer: Any, g: Any, size: Any, l1: Any, curvature: Any,
    back: Any, forth: Any, pull: Any, mean_share: Any,
) -> None:  # fmt: skip
    for j in range(len(y)):
        x = y[j] - back * (z[j] - y[j])
        dual = z[j] + pull * (answer[j] - z[j]) - size * g[j]
        new = (dual - min(max(dual, -l1), l1)) / curvature
        z[j], y[j] = new, x + forth * (new - x)
        mean[j] += mean_share * (new - mean[j])
