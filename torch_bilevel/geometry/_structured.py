"""Convex regularizers that select by the order of entries: along an axis, or by size."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bilevel.geometry import _chain, _settings
from torch_bilevel.geometry._declarations import stock
from torch_bilevel.geometry._numerics import by_rows, precise
from torch_bilevel.geometry._regularizers import Regularizer
from torch_bilevel.geometry._settings import axis, non_negative, require_dim, require_size


@stock
class TotalVariation(Regularizer):
    """``weight · Σ |x[i+1] − x[i]|`` along ``dim`` of each tensor, which selects few jumps.

    The prox is exact and takes linear time. It is sequential, so it runs on the CPU whatever the
    device, and is compiled on first use. It combines with ``NonNegative``, or a ``Box`` of two
    numbers. The variation of an image along both its axes has no such prox: give it as an outer
    closure, ``lambda: x.diff(dim=0).abs().sum() + x.diff(dim=1).abs().sum()``.

    Example:
        >>> TotalVariation().prox(torch.tensor([1.0, 2.0, 9.0, 8.0]), 2.0)
        tensor([2.5000, 2.5000, 7.5000, 7.5000])
    """

    per_tensor = convex = infallible = any_dtype = _has_metric_form = _sums_jumps = True

    def __init__(self, weight: float = 1.0, dim: int = -1) -> None:
        super().__init__()
        if isinstance(dim, tuple | list):
            raise ValueError(
                f"dim must be one integer, got {dim!r}: the prox is exact along one dimension. "
                "Give the total variation of an image as an outer closure"
            )
        self.weight = non_negative("weight", weight)
        self.dim = axis(dim)

    def check_shape(self, x: Tensor) -> None:
        require_dim(self, x, self.dim)

    def forward(self, x: Tensor) -> Tensor:
        return self.weight * x.diff(dim=self.dim).abs().sum()

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        return self._prox_in_metric(x, float(weight), x.new_ones(()))

    def _prox_in_metric(self, dual: Tensor, weight: float, metric: Tensor) -> Tensor:
        cost = weight * self.weight
        if cost == 0 or not dual.numel():
            return dual / metric

        def solve(rows: Tensor, metrics: Tensor) -> Tensor:
            return _chain.fuse(rows, metrics, cost)

        return by_rows(self.dim, solve, dual, metric.expand_as(dual))


@stock
class SLOPE(Regularizer):
    """``Σ weights[i] · |x|₍ᵢ₎`` over the whole group, with the magnitudes from the largest down.

    It selects sparse solutions whose entries share a few magnitudes. The prox sorts, and then pools
    neighbours on the CPU, whatever the device.

    Args:
        weights: One for each entry of the group: non-negative, and never rising.

    Example:
        >>> SLOPE([3.0, 1.0, 1.0]).prox(torch.tensor([4.0, -5.0, 0.5]), 1.0)
        tensor([ 2.5000, -2.5000,  0.0000])
    """

    convex = any_dtype = _ignores_signs = _hashes_bytes = True

    def __init__(self, weights: Sequence[float] | Tensor) -> None:
        super().__init__()
        values = _settings.weights("weights", weights)
        if not isinstance(values, Tensor) or values.ndim != 1:
            raise ValueError(f"weights must be a vector, with one for each entry; got {weights!r}")
        if (values.diff() > 0).any():
            raise ValueError("weights must never rise, or SLOPE would not be convex")
        self.weights = values

    def check_group(self, params: Sequence[Tensor]) -> None:
        require_size(self, len(self.weights), params)

    def forward(self, x: Tensor) -> Tensor:
        require_size(self, len(self.weights), [x])
        return x.abs().flatten().sort(descending=True).values @ self.weights.to(x)

    def prox(self, x: Tensor, weight: float | Tensor) -> Tensor:
        from scipy.optimize import isotonic_regression  # which takes long to import

        require_size(self, len(self.weights), [x])
        finite = x.isfinite()
        ranked, order = torch.where(finite, x, 0).abs().flatten().sort(descending=True)
        ranked = precise(ranked)
        shrunk = (ranked - weight * self.weights.to(ranked)).detach().cpu().numpy()
        pooled = isotonic_regression(shrunk, increasing=False).x.clip(min=0)
        sizes = x.new_empty(x.numel()).scatter_(0, order, torch.from_numpy(pooled).to(x))
        return torch.where(finite, sizes.reshape(x.shape).copysign(x), x)
