"""Estimating a loss's smoothness constant."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_bilevel.geometry._part import count
from torch_bilevel.optim._closures import has_graph


def estimate_smoothness(
    closure: Callable[[], Tensor],
    params: Iterable[Tensor] | Tensor,
    *,
    iterations: int = 200,
    tolerance: float = 1e-5,
) -> float:
    """Estimate ``L``, the Hessian's largest absolute eigenvalue at the current parameters.

    This is power iteration on Hessian-vector products, so it approaches ``L`` from below. It is in
    the Euclidean norm, and local: measure where the loss curves most, which for the logistic loss
    is at zero. Neither the parameters, their gradients nor torch's random state change.

    Args:
        closure: Returns the loss with its graph, without calling ``backward``. It is called once.
        params: The parameters.
        iterations: The most Hessian-vector products to take.
        tolerance: Stop once the estimate grows by less than this fraction.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> round(estimate_smoothness(lambda: 5 * x[0] ** 2 + x[1] ** 2, [x]), 3)
        10.0
    """
    params = [p for p in ([params] if isinstance(params, Tensor) else params) if p.requires_grad]
    with torch.enable_grad():
        loss = closure()
        if not params or not has_graph(loss) or loss.numel() != 1:
            raise TypeError("the closure must return a scalar loss with a graph to the parameters")
        grads = torch.autograd.grad(loss, params, create_graph=True, materialize_grads=True)
    curved = [index for index, grad in enumerate(grads) if grad.grad_fn is not None]
    if not curved:
        return 0.0
    generator = torch.Generator().manual_seed(0)
    vector = [torch.randn(p.shape, generator=generator).to(p) for p in params]
    length, estimate = _length(vector), 0.0
    for _ in range(count("iterations", iterations)):
        vector = list(
            torch.autograd.grad(
                [grads[index] for index in curved],
                params,
                [vector[index] / length for index in curved],
                retain_graph=True,
                materialize_grads=True,
            )
        )
        previous, estimate = estimate, (length := _length(vector))
        if not math.isfinite(estimate):
            raise FloatingPointError("the loss has no finite Hessian at these parameters")
        if estimate - previous <= tolerance * estimate:
            break
    return estimate


def _length(tensors: list[Tensor]) -> float:
    return math.hypot(*(float(each.detach().double().norm()) for each in tensors))
