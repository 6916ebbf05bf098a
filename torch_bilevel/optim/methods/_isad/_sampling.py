"""Drawing samples of the operator into its running mean: lines 2 and 3 of Algorithm 2.

Under DDP each rank draws a share, and their means are merged into one.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import entries

Source: TypeAlias = Callable[[], Any] | Iterable[Any] | Tensor

# Ranks that draw from a few matrices may agree by chance, but hardly this many times in a row.
_SUSPICIOUS = 20


class Mean(NamedTuple):
    """``spread`` is the sum of the samples' squared distances from ``value``."""

    value: Tensor
    samples: int
    spread: float


def require_shape(sample: Tensor, mean: Mean) -> None:
    if mean.samples and sample.shape != mean.value.shape:
        raise ValueError(
            f"a sample of the operator has the shape {tuple(sample.shape)}, "
            f"and the earlier ones {tuple(mean.value.shape)}"
        )


def merged(mean: Mean, other: Mean) -> Mean:
    """Welford's update, for any number of samples. Equal ones leave the mean exactly as it is."""
    if not mean.samples:
        return other
    require_shape(other.value, mean)
    count = mean.samples + other.samples
    if mean.value.is_sparse:
        gap = (other.value.to_sparse_coo() - mean.value).coalesce()
        value = (mean.value + gap / (count / other.samples)).coalesce()
    else:
        gap = other.value.to_dense() - mean.value
        value = mean.value + gap / (count / other.samples)
    between = norm(entries(gap)) ** 2 * mean.samples * other.samples / count
    return Mean(value, count, mean.spread + other.spread + between)


def are_equal(a: Tensor, b: Tensor) -> bool:
    if a is b:
        return True
    if a.is_sparse != b.is_sparse or (a.is_sparse and not torch.equal(a.indices(), b.indices())):
        return False
    return torch.equal(entries(a), entries(b))


def of_every_rank(replicas: Any, draw: Callable[[], Mean], device: torch.device) -> list[Mean]:
    """What ``draw`` gives on each rank, in their order. If it raises on one, this does on all."""
    found: list[Any] = [None] * distributed.get_world_size(replicas)
    try:
        own = draw()
    except Exception as error:
        distributed.all_gather_object(found, str(error), replicas)
        raise
    distributed.all_gather_object(found, (own.value.cpu(), own.samples, own.spread), replicas)
    for rank, each in enumerate(found):
        if isinstance(each, str):
            raise RuntimeError(f"rank {rank} could not draw its samples: {each}")
    values = [(value.coalesce() if value.is_sparse else value).to(device) for value, *_ in found]
    return [Mean(value, *rest) for value, (_, *rest) in zip(values, found, strict=True)]


class Sampler:
    """The place reached in a source of samples. A copy keeps only a fixed operator.

    Attributes:
        given: The fixed operator as the user gave it, or None.
        fixed: Its checked copy.
    """

    _is_pooled = False  # whether `fixed` is already the mean of every rank's
    _twins = 0  # in how many draws in a row the ranks have had the same samples

    def __init__(self) -> None:
        self.given: Any = None
        self.fixed: Tensor | None = None
        self._iterator: Iterator[Any] | None = None
        # The mean that a failed step began with, and where its good samples had brought it.
        self._unfinished: tuple[Tensor, Mean] | None = None

    def __getstate__(self) -> dict[str, Any]:
        given = self.given
        if isinstance(given, Tensor) and self.fixed is not None:  # a graph or CSR would not copy
            given = self.fixed.to(given.dtype, copy=True)
        return {"given": given, "fixed": self.fixed, "_iterator": None, "_unfinished": None}

    def restart(self, source: Any) -> None:
        is_fixed = _is_array(source)
        if not (is_fixed or callable(source) or isinstance(source, Iterable)):
            raise TypeError(
                "operator must be a function that returns a sample, an iterable of samples, "
                f"or a tensor; got {source!r}"
            )
        self.fixed = _checked(source) if is_fixed else None
        self.given = source if is_fixed else None
        self._iterator = self._unfinished = None
        self._is_pooled = False

    def draw(
        self,
        source: Any,
        start: Mean,
        wanted: int,
        matrix_free: bool,
        device: torch.device,
        replicas: Any = None,
    ) -> Mean:
        """Return the mean once it has ``wanted`` samples. An unchanged one is the same tensor.

        The ranks of ``replicas`` each draw an equal share of them, and all get the same mean.
        """
        if self.fixed is not None:
            return self._fixed_mean(self.fixed, start, device, replicas)
        if replicas is None or start.samples >= wanted:
            mean = self._filled(source, start, start, wanted, matrix_free, device)
        else:
            count = math.ceil((wanted - start.samples) / distributed.get_world_size(replicas))
            empty = Mean(start.value, 0, 0.0)
            shares = of_every_rank(
                replicas,
                lambda: self._filled(source, start, empty, count, matrix_free, device),
                device,
            )
            mean = reduce(merged, shares, start)
            # An unchanged mean is the same tensor, which would pass for the start of a failed step.
            self._unfinished = None
            if mean.spread and all(are_equal(each.value, shares[0].value) for each in shares):
                self._note_twins()
            else:
                self._twins = 0
        if start.samples and are_equal(mean.value, start.value):
            return mean._replace(value=start.value)
        return mean

    def _fixed_mean(self, fixed: Tensor, start: Mean, device: torch.device, replicas: Any) -> Mean:
        if replicas is not None and not self._is_pooled:
            own = Mean(fixed, 1, 0.0)
            fixed = reduce(merged, of_every_rank(replicas, lambda: own, device)).value
            self._is_pooled = True
        require_shape(fixed, start)
        self.fixed = fixed.to(device)
        if start.samples and are_equal(self.fixed, start.value):
            self.fixed = start.value
        return Mean(self.fixed, 1, 0.0)

    def _filled(
        self, source: Any, start: Mean, mean: Mean, wanted: int, matrix_free: bool, device: Any
    ) -> Mean:
        """Add this rank's samples to ``mean``, in a step that began with ``start``."""
        # A rank's share of the first step has no earlier mean to be known by.
        is_first_share = mean is not start and not start.samples
        if self._unfinished and (self._unfinished[0] is start.value or is_first_share):
            mean = self._unfinished[1]
        while mean.samples < wanted:
            for sample in self._next(source, mean, wanted, matrix_free):
                require_shape(sample, start)
                mean = merged(mean, Mean(sample.to(device), 1, 0.0))
            self._unfinished = start.value, mean
        return mean

    def _note_twins(self) -> None:
        self._twins += 1
        if self._twins == _SUSPICIOUS:
            warnings.warn(
                "every rank draws the same samples of the operator, so the mean has fewer than it "
                "counts; give each rank its own seed or its own share of the data",
                RuntimeWarning,
                stacklevel=2,
            )

    def _next(self, source: Any, mean: Mean, wanted: int, matrix_free: bool) -> list[Tensor]:
        """One sample, or all those of a batch."""
        if callable(source):
            with torch.enable_grad():  # a sample may be a Jacobian
                return [_checked(source())]
        if self._iterator is None:
            self._iterator = iter(source)
        try:
            item = next(self._iterator)
        except StopIteration:
            raise RuntimeError(
                f"the operator's samples are exhausted after {mean.samples}, and this step needs "
                f"{wanted}; set opt.operator to more samples, or to opt.operator_mean to go on "
                "without any"
            ) from None
        if isinstance(item, list | tuple) and len(item) == 1 and _is_array(item[0]):
            item = item[0]  # as a TensorDataset gives it
        drawn = _checked(item)
        batched = isinstance(source, DataLoader) and source.batch_sampler is not None
        if drawn.ndim and (batched if matrix_free else drawn.ndim == 3):
            return [each.coalesce() if each.is_sparse else each for each in drawn]
        return [drawn]


def _is_array(value: object) -> bool:
    return isinstance(value, Tensor) or hasattr(value, "__array__") or hasattr(value, "tocoo")


def _checked(sample: Any) -> Tensor:
    """A finite float64 copy: dense and contiguous, or coalesced COO."""
    if not _is_array(sample):
        raise TypeError(f"a sample of the operator must be a tensor, got {type(sample).__name__}")
    if hasattr(sample, "tocoo"):  # SciPy's
        coo = sample.tocoo()
        places = torch.stack([torch.tensor(coo.row), torch.tensor(coo.col)])
        sample = torch.sparse_coo_tensor(places, coo.data, coo.shape, check_invariants=True)
    tensor = (
        sample.detach() if isinstance(sample, Tensor) else torch.tensor(sample.__array__().copy())
    )
    if tensor.is_complex():
        raise TypeError("a sample of the operator must be real, and this one is complex")
    tensor = tensor.to(torch.float64, copy=True)
    dense = tensor.layout == torch.strided or tensor.dense_dim() > 0
    tensor = tensor.to_dense().contiguous() if dense else tensor.to_sparse_coo().coalesce()
    if not entries(tensor).isfinite().all():
        raise FloatingPointError("a sample of the operator is not finite: it holds a NaN or inf")
    return tensor
