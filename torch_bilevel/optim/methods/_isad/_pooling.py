"""A running mean of samples, and how the means of several ranks become one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from torch_bilevel.geometry import norm
from torch_bilevel.optim.core import entries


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
