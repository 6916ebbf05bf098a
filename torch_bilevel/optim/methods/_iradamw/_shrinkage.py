"""The Bregman prox of an L1 penalty, whose weight is given as a threshold, and its inverse.

``argmin D_ω(x, θ) + ω'(τ)‖x‖₁`` is zero where ``|θ| ≤ τ``, and elsewhere θ times a factor. Under
``Power(p)`` the factor is ``(1 − (τ/|θ|)^(p−1))^(1/(p−1))``, in which nothing can overflow.
"""

import torch
from torch import Tensor

from torch_bilevel.geometry import MirrorMap, Power

# A threshold is lowered by this many roundings, so that a weight which meets it stays non-zero.
ROUNDINGS = 4


def power_of(mirror: MirrorMap) -> float | None:
    """The ``p`` for which a mirror map is exactly ``Σ |x|^p / p``, if there is one."""
    return mirror.p if type(mirror) is Power else 2.0 if mirror.euclidean else None


def lowered(thresholds: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.mul(thresholds, 1 - ROUNDINGS * torch.finfo(thresholds.dtype).eps, out=out)


def factors(mirror: MirrorMap, sizes: Tensor, thresholds: Tensor) -> Tensor:
    """Turn ``sizes = |θ|`` into the factors, in place. Up to the threshold they mean nothing."""
    if (p := power_of(mirror)) is None:
        dual = (mirror.to_dual(sizes) - mirror.to_dual(thresholds)).clamp_min_(0)
        return sizes.copy_((mirror.prox(dual) / sizes).nan_to_num_(1, 1))
    ratios = sizes.div_(thresholds).pow_(1 - p)
    # Twice the way from r to ½ is 1 − r, in one pass.
    return ratios.lerp_(sizes.new_full((), 0.5), 2).pow_(1 / (p - 1))


def shrink(mirror: MirrorMap, dense: Tensor, thresholds: Tensor) -> Tensor:
    x = factors(mirror, dense.abs(), thresholds).mul_(dense)
    return x.masked_fill_(dense.abs() <= thresholds, 0)


def unshrink(mirror: MirrorMap, x: Tensor, thresholds: Tensor) -> Tensor:
    """What shrinks to ``x``. Where that is zero, so is this."""
    dense = mirror.prox(mirror.to_dual(x) + x.sign() * mirror.to_dual(thresholds))
    return dense.where(dense.isfinite() & (thresholds > 0), x)
