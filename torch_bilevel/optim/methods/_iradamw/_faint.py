"""The warning that an outer closure is too faint to have any effect, when there is no budget."""

import math

import torch
from torch import Tensor

from torch_bilevel.optim.core import BilevelOptimizer, Evaluation, local, sum_by_parameter

# Each look waits for the device.
_LOOKS = (8, 16, 32, 64, 128, 256, 512, 1024)
# The share of the loss's gradient below which the outer one counts as faint, in every tensor.
_FAINT = 1e-3
# An `h` that starts at its least has a gradient that grows by more than this between two looks.
_GROWTH = 1.2
_NOTE = "outer share"


def warn_if_faint(optimizer: BilevelOptimizer, evaluation: Evaluation, step: int) -> None:
    """Warn once if ``λ ∇h`` is next to nothing beside ``∇f``, and is not growing."""
    if step not in _LOOKS or not evaluation.outer or not optimizer.check_finite:
        return
    before = optimizer.notes.get(_NOTE, 0.0)
    if before >= _FAINT:
        return
    weights = {
        p: optimizer.schedule_at(group, group["step"])[1]
        for group in optimizer.param_groups
        for p in group["params"]
        if p in evaluation.outer
    }
    params = list(weights)
    gradients = [of.get(p) for of in (evaluation.inner, evaluation.outer) for p in params]
    squares = sum_by_parameter(params * 2, list(map(_square, gradients)))
    shares = [
        weights[p] * math.sqrt(outer / inner) if inner else math.inf
        for p, inner, outer in zip(params, squares, squares[len(params) :], strict=False)
        if outer
    ]
    optimizer.notes[_NOTE] = share = max(shares, default=0.0)
    if 0 < share < min(_FAINT, _GROWTH * before):
        optimizer.warn_once(
            "faint",
            f"the outer closure has next to no effect: at this outer_weight its gradient is "
            f"{share:.0e} of the loss's. Give IRAdamW max_loss=, the training loss that you will "
            "accept, and it finds the weight itself",
        )


def _square(gradient: Tensor | None) -> Tensor | int:
    return 0 if gradient is None else torch.linalg.vector_norm(local(gradient).float()).square()
