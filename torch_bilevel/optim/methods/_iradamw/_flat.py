"""Many tensors as one vector, so that an operation on them all is launched once.

θ lives in such a vector, and each parameter's ``state["dense"]`` is a view of its part. The
parameters are the user's and stay where they are: one call gathers them, and one writes them.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from importlib import import_module
from itertools import accumulate, count
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.geometry import MirrorMap
from torch_bilevel.optim.core import is_large_on_cpu, is_plain, local, signature
from torch_bilevel.optim.methods._iradamw._shards import largest_part
from torch_bilevel.optim.methods._iradamw._shrinkage import power_of

# A vector is cut into tiles of this many entries. Where each tensor is padded to whole tiles, a
# number for each tensor becomes a column, which broadcasts.
TILE = 256


class Flat:
    """This rank's part of some parameters of one device, dtype and mirror map.

    Attributes:
        dense: Their θ, with zeros for padding, which always takes the last entry.
        parts: Each one's view of it.
        slots: The entries that each takes, with its padding.
        kernels: The compiled passes, if they serve this vector.
    """

    def __init__(
        self, params: list[Tensor], dense: list[Tensor], mirror: MirrorMap, padded: bool
    ) -> None:
        self.params, self.mirror, self.parts = params, mirror, dense
        self.slots = [
            # Every rank has the same layout, so that their samples can be set side by side.
            _round_up(largest_part(p), TILE) if padded else part.numel()
            for p, part in zip(params, dense, strict=True)
        ]
        self.slots[-1] += _round_up(sum(self.slots) + 1, TILE) - sum(self.slots)
        self.starts = list(accumulate(self.slots, initial=0))
        self._padding = [slot - t.numel() for slot, t in zip(self.slots, dense, strict=True)]
        self.dense = self.gather(dense)
        for part, view in zip(dense, self.split(self.dense), strict=True):
            part.data = view
        self._addresses = [part.data_ptr() for part in dense]
        self.device = self.dense.device
        is_served = is_large_on_cpu(self.dense) and self.dense.dtype == torch.float32
        self.kernels: Any = _kernels() if is_served and power_of(mirror) == 4 else None
        self._flips = 0
        # Without the kernels, a byte an entry, whose bits say if the last writes left it zero.
        self._history: Tensor | None = None
        self._signature: Tensor | list[int] | None = None
        self._versions = 0

    # The layout.

    def gather(self, tensors: Sequence[Tensor]) -> Tensor:
        """A new vector of tensors that are shaped like the parameters."""
        zeros, pieces = local(tensors[0]).new_zeros(max(self._padding)), []
        for tensor, part, padding in zip(tensors, self.parts, self._padding, strict=True):
            pieces.append(in_memory_order(local(tensor), part))
            if padding:
                pieces.append(zeros[:padding])
        return torch.cat(pieces)

    def split(self, vector: Tensor) -> list[Tensor]:
        """The inverse of ``gather``, as views."""
        pairs = zip(self.parts, self.starts, strict=False)
        return [vector.as_strided(part.shape, part.stride(), start) for part, start in pairs]

    def is_whole(self) -> bool:
        return self._addresses == [part.data_ptr() for part in self.parts]

    @cached_property
    def owners(self) -> Tensor:
        """For each tile of a padded vector, the number of its tensor."""
        tiles = torch.tensor(self.slots, device="cpu") // TILE
        return torch.repeat_interleave(tiles).to(self.device)

    @cached_property
    def slot_sizes(self) -> Tensor:
        """``slots``, in the widest integers that the device can add up by index."""
        dtype = torch.int32 if self.device.type == "mps" else torch.int64
        return upload(self.slots, dtype, self.device)

    def column(self, numbers: Tensor) -> Tensor:
        """A number for each tensor, as one for each tile."""
        return numbers.to(self.dense)[self.owners][:, None]

    # Writing the parameters.

    def write(self, x: Tensor, zeros: Tensor | None = None) -> None:
        """Put a vector into the parameters. A mask of its zeros saves a pass."""
        if self.kernels:
            parts = list(map(_array, self.split(x)))
            self.write_by_kernel(lambda number, _, to: self.kernels.copy(parts[number], to))
            return
        x, zeros = x.view(-1), (x == 0 if zeros is None else zeros).view(-1)
        if self._history is None:
            self._history = (self.gather(self.params) == 0).view(torch.uint8)
        self._history = zeros.view(torch.uint8).add_(self._history, alpha=2)
        self._scatter(x)

    def write_by_kernel(self, kernel: Callable[[int, Any, Any], tuple[int, int]]) -> None:
        """Let ``kernel(number, θ, x)`` overwrite each ``x``, and give its flips and checksum."""
        x = None if self._is_direct() else self.gather(self.params).float()
        targets = map(_array, self.params if x is None else self.split(x))
        flips, checksums = zip(*map(kernel, count(), self._arrays, targets), strict=True)
        self._flips, self._signature = sum(flips), list(checksums)
        if x is None:
            torch.autograd.graph.increment_version(self.params)
        else:
            self._scatter(x)

    def flips(self) -> Tensor | int:
        """How many entries left zero or came to it in the last write."""
        if self._history is None:
            return self._flips
        changed = (self._history >> 1).bitwise_xor_(self._history).bitwise_and_(1)
        return count_by_cell(changed, TILE // 2).sum()

    @cached_property
    def _arrays(self) -> list[Any]:
        return list(map(_array, self.parts))

    def _scatter(self, x: Tensor) -> None:
        torch._foreach_copy_([local(p) for p in self.params], self.split(x))
        is_same = x.dtype == self.params[0].dtype and not self._is_direct()
        self._signature = signature(x) if is_same else None

    def _is_direct(self) -> bool:
        """Whether the kernels can work on the parameters' own memory."""
        return self.kernels is not None and all(
            p.dtype == part.dtype and (p if is_plain(p) else local(p)).stride() == part.stride()
            for p, part in zip(self.params, self.parts, strict=True)
        )

    # Noticing that the user has written them. A signature tells it without a second copy.

    def remember(self) -> None:
        """Take the parameters, as they stand, for what was written."""
        if self._signature is None:
            self._signature = self._sign()
        self._versions = sum(p._version for p in self.params)

    def forget(self) -> None:
        self._signature = self._history = None

    def is_known(self) -> bool:
        return self._signature is not None

    def is_touched(self) -> bool:
        """Whether autograd's counters show a write, as they do unless it went through ``.data``."""
        return self._versions != sum(p._version for p in self.params)

    def is_edited(self, x: Tensor | None = None) -> Tensor | bool:
        """A flag, left on the device. ``x`` is the parameters, if they have been gathered."""
        now, before = self._sign() if x is None else signature(x), self._signature
        if isinstance(now, Tensor) and isinstance(before, Tensor):
            return (now != before).any()
        return type(now) is not type(before) or now != before

    def _sign(self) -> Tensor | list[int]:
        if self._is_direct():
            return [self.kernels.checksum(_array(p)) for p in self.params]
        return signature(self.gather(self.params))


@cache
def _kernels() -> Any:
    try:
        return import_module(f"{__package__}._kernels")
    except ImportError:  # of Numba
        return None


def _array(tensor: Tensor) -> Any:
    return local(tensor).numpy().ravel("K")


def _round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def in_memory_order(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor as a vector, in the order of another's memory. It is a view if they agree."""
    if not like.is_contiguous():
        tensor = tensor.permute(sorted(range(like.dim()), key=like.stride, reverse=True))
    return tensor.reshape(-1)


def count_by_cell(mask: Tensor, cell: int) -> Tensor:
    """How many of each ``cell`` entries are set. A plain sum would widen them all to int64."""
    return mask.view(torch.uint8).view(-1, cell).sum(1, dtype=torch.uint8)


def upload(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Host numbers on a device, with no wait. MPS would read them after they have been freed."""
    host = torch.tensor(values, dtype=dtype, device="cpu")
    return host.to(device, non_blocking=device.type != "mps")


def vector_of(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """``upload``, for numbers that are mostly all the same."""
    if len(set(values)) == 1:
        return torch.full((len(values),), values[0], dtype=dtype, device=device)
    return upload(values, dtype, device)
