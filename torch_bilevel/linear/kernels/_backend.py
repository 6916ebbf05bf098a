"""Choose between the compiled kernels and the torch loop."""

import warnings

import numpy as np

from torch_bilevel.linear.kernels._problem import LOSSES, Array, Problem, Run, RunFactory


def backend(fused: bool) -> tuple[RunFactory, bool]:
    """The kind of run, and whether it is compiled. Numba and torch are both slow to import."""
    if fused:
        try:
            from torch_bilevel.linear.kernels._fused import FusedRun
            from torch_bilevel.linear.kernels._narrow import NarrowRun
        except ImportError as error:
            message = f"Numba cannot be imported ({error}); training in torch, which is far slower"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        else:

            def new_run(problem: Problem, n_rows: int) -> Run:
                return (NarrowRun if problem.narrow else FusedRun)(problem, n_rows)

            return new_run, True
    from torch_bilevel.linear.kernels._unfused import TorchRun

    return TorchRun, False


def dual_ascent(gram: Array, scores: Array, signs: Array, costs: Array, loss: str) -> Array:
    """The duals of a kernel machine that starts from ``scores``, shaped ``(outputs, rows)``."""
    try:
        from torch_bilevel.linear.kernels import _updates
    except ImportError as error:
        raise ValueError(f"partial_fit needs Numba, which cannot be imported ({error})") from error
    given = [np.array(each, np.float32, order="C") for each in (gram, scores, signs, costs)]
    duals = np.zeros(scores.shape, np.float32)
    _updates.dual_ascent(*given, LOSSES.index(loss), duals)
    return duals
