"""A cache of compiled kernels that cannot be read or written only costs a compilation."""

import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from torch_bilevel._jit import jit


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Make a kernel as a new process would, with nothing but the cache on disk to go by."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "kernel.py"

    def make(factor=None):
        if factor is not None:
            source.write_text(f"def scale(x):\n    return {factor} * x\n")
        return jit(runpy.run_path(str(source), run_name=__name__)["scale"])

    return make


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"not a pickle"])
def test_a_damaged_cache_is_compiled_again_and_repaired(new_kernel, tmp_path, suffix, content):
    new_kernel(2)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(content)
    first, second = new_kernel(), new_kernel()
    assert (first(3), second(3)) == (6, 6)
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


def test_an_index_that_can_be_neither_read_nor_replaced(new_kernel, tmp_path):
    new_kernel(2)(1)
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert new_kernel()(3) == 6


def test_a_full_disk_does_not_bring_an_older_kernel_back(new_kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert new_kernel(2)(3) == 6
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)  # the small index still fits
    assert new_kernel(100)(3) == 300
    assert new_kernel()(3) == 300
