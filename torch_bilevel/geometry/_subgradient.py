"""A regularizer's subgradient: by autograd if its value allows, and otherwise from its prox."""

from contextlib import suppress

import torch
from torch import Tensor

from torch_bilevel.geometry._numerics import precise
from torch_bilevel.geometry._regularizers import Regularizer


def subgradient(regularizer: Regularizer, x: Tensor) -> Tensor:
    """A subgradient at ``x``, as a new tensor, with zero for any entry that is not finite."""
    x = x.detach()
    slope = _by_autograd(regularizer, x)
    return (_by_prox(regularizer, x) if slope is None else slope).nan_to_num(0, 0, 0)


def _by_autograd(regularizer: Regularizer, x: Tensor) -> Tensor | None:
    with torch.enable_grad(), suppress(RuntimeError):  # as from NumPy, or an edit in place
        point = x.detach().requires_grad_()
        value = regularizer(point)
        if isinstance(value, Tensor) and value.requires_grad:
            return torch.autograd.grad(value, point)[0]
        if regularizer.nonconvex:  # a count is flat, though its prox jumps
            return torch.zeros_like(x)
    return None


def _by_prox(regularizer: Regularizer, x: Tensor) -> Tensor:
    """``(x − prox(x, t)) / t``, which tends to the least subgradient as ``t`` falls to 0.

    The slope is about ``r(x)/‖x‖``, so this ``t`` moves ``x`` in the lower half of its digits.
    """
    share = torch.finfo(x.dtype).eps ** 0.5
    size = precise(x).square().sum()
    t = (share * size / abs(torch.as_tensor(regularizer(x)).to(size))).to(x.dtype)
    t = torch.where(t.isfinite() & (t > 0), t, share)
    # Only a separable regularizer has promised to take a tensor as its weight.
    return (x - regularizer.prox(x.clone(), t if regularizer.separable else float(t))) / t
