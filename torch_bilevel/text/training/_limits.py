"""The sizes past which a model is refused, each far above real use."""

import os
from contextlib import suppress
from pathlib import Path

from torch_bilevel.linear.kernels import is_narrow
from torch_bilevel.linear.policy import Settings
from torch_bilevel.text.reading import DataError, option

# As measured: the runs' state for each feature and class, and copies of the best weights so far.
_BYTES_PER_CELL = 70
_NARROW_FEATURES = 4000  # what that comes to where each block of classes has its own columns
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int | None:
    """The memory of this machine or container, where the system tells."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text(encoding="ascii")))
    return min(sizes, default=None)


def check_model_size(name: str, features: int, outputs: int, settings: Settings) -> None:
    narrow = settings.fused and is_narrow(settings.method, features, outputs)
    needed = (min(features, _NARROW_FEATURES) if narrow else features) * outputs * _BYTES_PER_CELL
    memory = memory_bytes()
    if memory is not None and needed > memory:
        fewer = option("features", flag="--hash-bits")
        raise DataError(
            f"{name}: {features:,} features x {max(2, outputs):,} classes need about "
            f"{needed / 2**30:.1f} GiB, and there are {memory / 2**30:.1f} GiB; "
            f"use fewer features ({fewer}) or fewer classes"
        )
