"""Data parallelism: parameters that are copied across ranks (DDP) or sharded over them (FSDP2)."""

import gc
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torch_bilevel.optim.core._layout import params_of

_Wrapper = TypeVar("_Wrapper")
_HAS_DISTRIBUTED = distributed.is_available()
_PLAIN = (Tensor, torch.nn.Parameter)


def is_sharded(tensor: Tensor) -> bool:
    return type(tensor) not in _PLAIN and hasattr(tensor, "to_local")


def is_plain(tensor: Tensor) -> bool:
    """Whether it is no subclass, whose memory and arithmetic might be anywhere."""
    return type(tensor) in _PLAIN


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor, sharing its memory and outside autograd."""
    part: Tensor = tensor if type(tensor) in _PLAIN or not is_sharded(tensor) else tensor.to_local()
    return part.detach() if part.requires_grad else part


def whole(tensor: Any) -> Tensor:
    """All of a tensor. If it is sharded, every rank must call this."""
    full: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return full


def cuts_of(param: Any) -> dict[int, int]:
    """Each axis of the mesh that cuts a parameter, with the dimension that it cuts."""
    placements = param.placements if is_sharded(param) else ()
    return {axis: each.dim for axis, each in enumerate(placements) if hasattr(each, "dim")}


def sum_along(value: Tensor, mesh: Any, axes: Sequence[int]) -> Tensor:
    """The sum of a tensor over some axes of a mesh. It comes back on the device that it left."""
    if not axes:
        return value
    # Under CPU offload the shards are on the host, where NCCL cannot reduce.
    total = value.to(mesh.device_type if value.is_cpu else value.device, copy=True)
    for axis in axes:
        distributed.all_reduce(total, group=mesh.get_group(axis))
    return total.to(value.device)


def sum_over_shards(value: Tensor, params: Iterable[Any]) -> Tensor:
    """The sum of a tensor over the ranks that share these parameters, if they are sharded."""
    meshes = [p.device_mesh for p in params if is_sharded(p)] if has_peers() else []
    mesh = max(meshes, key=lambda each: each.ndim, default=None)
    return value if mesh is None else sum_along(value, mesh, range(mesh.ndim))


def sum_by_parameter(params: Sequence[Any], parts: Sequence[Tensor | int]) -> list[Any]:
    """For each parameter, the sum over its shards of a number that each rank has for its own.

    It takes one wait and one reduction for each way of sharding, however many they are.
    """
    kinds: dict[tuple[Any, ...], list[int]] = {}
    for place, (p, part) in enumerate(zip(params, parts, strict=True)):
        mesh = p.device_mesh if is_sharded(p) else None
        dtype = part.dtype if isinstance(part, Tensor) else torch.int64
        kinds.setdefault((mesh, tuple(cuts_of(p)), local(p).device, dtype), []).append(place)
    sums: dict[int, Any] = {}
    for (mesh, axes, device, dtype), places in kinds.items():
        own = stacked([parts[place] for place in places], dtype, device)
        sums.update(zip(places, sum_along(own, mesh, axes).tolist(), strict=True))
    return [sums[place] for place in range(len(params))]


def stacked(numbers: Sequence[Tensor | float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers and tensors of one entry as a vector on a device, with no wait for it."""
    return torch.stack(
        [
            each.to(device)
            if isinstance(each, Tensor)
            else torch.full((), each, dtype=dtype, device=device)
            for each in numbers
        ]
    ).to(dtype)


def laid_out_like(gradient: Any, param: Any) -> Tensor:
    same: Tensor = gradient.redistribute(placements=param.placements)
    return same


def has_peers() -> bool:
    return _HAS_DISTRIBUTED and distributed.is_initialized() and distributed.get_world_size() > 1


class Peers:
    """The wrappers around an optimizer's parameters. Each is looked for once, on first need."""

    def __init__(self) -> None:
        self.found: dict[str, Any] = {}

    def partition(self, optimizer: Optimizer) -> Any:
        """The ``ZeroRedundancyOptimizer`` that gave it a share of the parameters, or None."""
        if "partition" not in self.found and has_peers():
            zero = sys.modules.get("torch.distributed.optim")
            wrappers = [] if zero is None else _live(zero.ZeroRedundancyOptimizer)
            ours = (each for each in wrappers if getattr(each, "optim", None) is optimizer)
            self.found["partition"] = next(ours, None)
        return self.found.get("partition")

    def replicas(self, optimizer: Optimizer) -> Any:
        """The process group over which its parameters are copied, or None."""
        if "replicas" not in self.found and has_peers():
            wrapper = self.partition(optimizer) or _find_ddp(set(params_of(optimizer.param_groups)))
            self.found["replicas"] = None if wrapper is None else wrapper.process_group
        return self.found.get("replicas")

    def follow_mode(self, optimizer: Optimizer, training: bool, swapped: bool) -> None:
        """Tell the wrappers of a new mode, and whether other weights were ``swapped`` in."""
        if "sharded" not in self.found:
            self.found["sharded"] = _find_sharded_modules(params_of(optimizer.param_groups))
        for module in self.found["sharded"]:
            module.reshard()
        if (partition := self.partition(optimizer)) is not None:
            for group in partition.param_groups:  # which it copies over ours before each step
                group["training"] = training
            if swapped:
                partition._sync_params()


def _live(kind: type[_Wrapper]) -> list[_Wrapper]:
    # A parameter does not know its wrapper, and a one-line swap hands us nothing else.
    return [each for each in gc.get_objects() if issubclass(type(each), kind)]


def _find_ddp(params: set[Tensor]) -> DistributedDataParallel | None:
    built = (each for each in _live(DistributedDataParallel) if hasattr(each, "reducer"))
    return next((each for each in built if not params.isdisjoint(each.parameters())), None)


def _find_sharded_modules(params: Iterable[Tensor]) -> list[Any]:
    """The FSDP2 modules that may be holding a gathered copy of these parameters."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not any(map(is_sharded, params)):
        return []
    return _live(fsdp.FSDPModule)


def mean_over(replicas: Any, value: Tensor) -> Tensor:
    """The mean of a tensor over the ranks of a process group."""
    total = value.detach().clone()
    distributed.all_reduce(total, group=replicas)
    return total / distributed.get_world_size(replicas)


def mean_gradients(
    replicas: Any, params: list[Tensor], gradients: dict[Tensor, Tensor]
) -> dict[Tensor, Tensor]:
    """Average gradients in one collective, though ranks may differ in which of them they have."""
    parts = [gradients[p].to_dense() if p in gradients else torch.zeros_like(p) for p in params]
    present = torch.tensor([float(p in gradients) for p in params], device=params[0].device)
    joined = mean_over(replicas, torch.cat([*(part.flatten() for part in parts), present]))
    *parts, present = joined.split([*(p.numel() for p in params), len(params)])
    return {
        p: part.reshape(p.shape)
        for p, part, somewhere in zip(params, parts, present.tolist(), strict=True)
        if somewhere
    }
