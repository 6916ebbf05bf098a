"""Calling a step's closures again, at other points, on the batch of their first call."""

import torch
from torch import Tensor

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import (
    Closure,
    Closures,
    Gradients,
    RandomState,
    mean_gradients,
    separate_gradient,
)
from torch_bilevel.optim.methods._isad._vector import JoinedBlocks


class Replay:
    """The smooth part ``f + λh`` as a function of ``x``. Make it before the closures' first call.

    Every call starts from the random state of that first one, so dropout draws the same masks.

    Attributes:
        eps: The precision of the coarsest arithmetic that the closures have been seen to use.
    """

    def __init__(self, closures: Closures) -> None:
        self.closures, self.params = closures, (params := closures.params)
        self.eps = max(torch.finfo(p.dtype).eps for p in params)
        self._random = RandomState(params)
        kind = params[0].device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

    def at(self, vector: JoinedBlocks, x: Tensor) -> tuple[float, Tensor]:
        """Move the parameters to ``x``, and return the value and gradient there."""
        vector.move_to(x)
        with self._random.replayed(), torch.autocast(*self._autocast):
            value, inner = self._call(self.closures.inner, "closure")
            extra, outer = self._call(self.closures.outer, "outer closure")
        value, inner = self.closures.minimised_value(value, inner), self.closures.minimised(inner)
        return value + vector.blocks[0].outer_weight * extra, _combined(vector, inner, outer)

    def at_start(self, vector: JoinedBlocks) -> tuple[float, Tensor]:
        """The same at ``x_t``, where it must find the gradient that the step was given."""
        given = _combined(vector, vector.blocks[0].inner, vector.blocks[0].outer)
        self.eps = max([self.eps, *map(_autocast_eps, vector.blocks[0].inner.values())])
        value, gradient = self.at(vector, vector.x)
        noise = self.eps**0.5 * norm(given) + self.eps * norm(vector.gamma * vector.x)
        if norm(gradient - given) > noise:
            raise RuntimeError(
                'penalty_rule="general" calls the closure again, and at the same point it gave '
                "another gradient. It must use the same batch on every call, so draw the data "
                "outside it, and put any layer whose buffers change at each call, such as "
                'spectral_norm, in eval mode. Or use penalty_rule="balanced", "bounded" or "fixed"'
            )
        return value, gradient

    def _call(self, closure: Closure | None, name: str) -> tuple[float, Gradients]:
        if closure is None:
            return 0.0, {}
        value, gradients = separate_gradient(closure, self.params, self.closures.style, name)
        if isinstance(value, Tensor):
            value = value.detach()
            if value.is_floating_point():
                self.eps = max(self.eps, torch.finfo(value.dtype).eps)
        if not hasattr(value, "__float__"):
            raise TypeError(f'penalty_rule="general" needs the {name} to return its loss')
        if self.closures.replicas is not None:
            gradients = mean_gradients(self.closures.replicas, self.params, gradients)
        return self.closures.mean_over_ranks(float(value)), gradients


def _autocast_eps(gradient: Tensor) -> float:
    """Autocast inside a closure shows only in a float32 gradient whose low bits are all zero."""
    if gradient.dtype != torch.float32 or gradient.is_sparse:
        return 0.0
    bits = gradient.view(torch.int32)
    if bits.bitwise_and(2**13 - 1).any() or not bits.bitwise_and(2**19 - 1).any():
        return 0.0  # full precision, or round numbers that prove nothing
    return torch.finfo(torch.half if bits.bitwise_and(2**16 - 1).any() else torch.bfloat16).eps


def _combined(vector: JoinedBlocks, inner: Gradients, outer: Gradients) -> Tensor:
    """One λ for all groups, since the gradient has to belong to one value."""
    gradient = vector.join(block.gather(inner) for block in vector.blocks)
    if not outer:
        return gradient
    weight = vector.blocks[0].outer_weight
    return gradient + weight * vector.join(block.gather(outer) for block in vector.blocks)
