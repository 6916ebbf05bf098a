"""Compiling a kernel with Numba, which takes long to import and so is loaded on first use."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that releases the GIL, and whose machine code is kept between processes.

    A cache that cannot be read or written, for whatever reason, only costs a compilation.
    """
    from numba import njit

    kernel = njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(Exception):  # no folder can be written, or Numba is switched off
        kernel.enable_caching()
        cache = kernel._cache  # Numba has no public way to survive a failing one
        cache.load_overload = partial(_attempt, cache, cache.load_overload)
        cache.save_overload = partial(_attempt, cache, cache.save_overload)
    return kernel


def _attempt(cache: Any, access: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return access(*arguments)
    except Exception:
        # Empty the index, which is damaged, or names a file that may hold an older kernel.
        with suppress(Exception):
            cache.flush()
        return None
