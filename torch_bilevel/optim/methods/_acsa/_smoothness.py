"""Estimating a loss's smoothness constant."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torch_bilevel.optim.core import (
    RandomState,
    call,
    has_graph,
    is_reentrant,
    left_as_found,
    separate_gradient,
)
from torch_bilevel.optim.solvers import spectral_norm


def estimate_smoothness(
    closure: Callable[[], Tensor],
    params: Iterable[Tensor] | Tensor,
    *,
    iterations: int = 200,
    tolerance: float = 1e-5,
) -> float:
    """Estimate ``L``, the Hessian's largest absolute eigenvalue at the current parameters.

    This is Lanczos' iteration on Hessian-vector products, so it approaches ``L`` from below. It is
    in the Euclidean norm, and local: measure where the loss curves most, which for the logistic
    loss is at zero. Neither the parameters, their gradients nor torch's random state change. The
    estimate also serves under ``PNorm`` and ``Entropy``, times the total on a ``Simplex``.

    Args:
        closure: Returns the loss with its graph, without calling ``backward``. It is called
            once, unless it has no second derivative, as with ``SparseLinear`` or reentrant
            checkpointing. The products are then differences of gradients, so it must use the
            same batch each time.
        params: The parameters.
        iterations: The most Hessian-vector products to take.
        tolerance: Stop once the estimate grows by less than this fraction, but not before the
            20 to 40 products that it takes to find one steep direction among many.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> round(estimate_smoothness(lambda: 5 * x[0] ** 2 + x[1] ** 2, [x]), 3)
        10.0
    """
    if isinstance(iterations, bool) or not hasattr(iterations, "__index__") or iterations < 1:
        raise ValueError(f"iterations must be a positive integer, got {iterations!r}")
    params = [p for p in ([params] if isinstance(params, Tensor) else params) if p.requires_grad]
    random_state = RandomState(params)
    with random_state.replayed():
        hessian, sizes = _Hessian(closure, params, random_state), [p.numel() for p in params]
        dtype = torch.float64 if params[0].dtype == torch.float64 else torch.float32
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(sum(sizes), generator=generator, device="cpu")
        start = start.to(params[0].device, dtype)

        def times(vector: Tensor) -> Tensor:
            pairs = zip(vector.split(sizes), params, strict=True)
            images = hessian.times([part.reshape(p.shape).to(p) for part, p in pairs])
            return torch.cat([image.detach().flatten().to(vector) for image in images])

        estimate = spectral_norm(times, start, iterations, tolerance) if len(start) else 0.0
    if math.isnan(estimate):
        raise FloatingPointError("the loss has no finite Hessian at these parameters")
    return estimate


class _Hessian:
    def __init__(
        self, closure: Callable[[], Tensor], params: list[Tensor], random_state: RandomState
    ) -> None:
        self.closure, self.params, self.random_state = closure, params, random_state
        loss = call(closure)
        if not params or not has_graph(loss) or loss.numel() != 1:
            raise TypeError("the closure must return a scalar loss with a graph to the parameters")
        self.grads: Sequence[Tensor]
        if is_reentrant(loss):
            self.grads, self.by_autograd = self._gradient(lambda: loss), False
        else:
            self.grads = torch.autograd.grad(
                loss, params, create_graph=True, materialize_grads=True
            )
            self.by_autograd = not any(grad.is_sparse for grad in self.grads)

    def times(self, direction: list[Tensor]) -> list[Tensor]:
        if self.by_autograd:
            try:
                return self._by_autograd(direction)
            except NotImplementedError:  # some layers have no second derivative
                self.by_autograd = False
        return self._by_difference(direction)

    def _gradient(self, closure: Callable[[], Tensor]) -> list[Tensor]:
        _, found = separate_gradient(closure, self.params, "value", "closure")
        return [found[p] if p in found else torch.zeros_like(p) for p in self.params]

    def _by_autograd(self, direction: list[Tensor]) -> list[Tensor]:
        curved = [pair for pair in zip(self.grads, direction, strict=True) if pair[0].grad_fn]
        if not curved:
            return [torch.zeros_like(part) for part in direction]
        grads, parts = zip(*curved, strict=True)
        return list(
            torch.autograd.grad(
                grads, self.params, parts, retain_graph=True, materialize_grads=True
            )
        )

    def _by_difference(self, direction: list[Tensor]) -> list[Tensor]:
        step = max(torch.finfo(p.dtype).eps for p in self.params) ** (1 / 3)
        step *= max(1.0, *(float(p.detach().abs().max()) for p in self.params if p.numel()))
        # No entry moves further than that, and spread over many, a shorter move would round away.
        step /= max(float(part.abs().max()) for part in direction if part.numel())
        with self.random_state.replayed(), left_as_found(self.params):
            for p, part in zip(self.params, direction, strict=True):
                p.data.add_(part, alpha=step)
            moved = self._gradient(self.closure)
        pairs = zip(moved, self.grads, strict=True)
        return [(new.to_dense() - old.detach().to_dense()) / step for new, old in pairs]
