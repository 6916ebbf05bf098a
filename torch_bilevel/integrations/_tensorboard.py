"""Both levels as TensorBoard curves."""

import os
from typing import Any

from torch import distributed

from torch_bilevel.integrations._common import unwrap
from torch_bilevel.optim import BilevelOptimizer

_BUDGET_CHARTS = {
    "Loss budget": {
        "f against its budget": ["Multiline", ["budget/mean_loss", "budget/max_loss"]],
        "h": ["Multiline", ["outer/value"]],
        "λ": ["Multiline", ["schedule/outer_weight$"]],
    }
}


class TensorBoardLogger:
    """Writes an optimizer's ``diagnostics()`` after every few steps, through a step hook.

    The horizontal axis is the optimizer's own count, so a resumed run continues its curves. In
    a folder of its own, it also hides what the old run logged after the checkpoint.
    ``inner/loss`` needs a closure: after your own ``backward``, call ``opt.step(loss.detach)``.
    Under gradient accumulation that is only the last micro-batch's loss.
    Under ``max_loss``, the tab "Custom Scalars" draws the loss against its budget, ``h`` and ``λ``.
    In a distributed run, create it on every rank; only rank 0 writes to a folder.

    Args:
        opt: The optimizer.
        writer_or_dir: A ``SummaryWriter``, which stays yours to close, or a folder.
        every: The number of steps between records.

    Example:
        >>> import tempfile, torch, torch_bilevel as tb
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = tb.IRDA([x], regularizer=tb.L1())
        >>> with tempfile.TemporaryDirectory() as logdir, tb.TensorBoardLogger(opt, logdir):
        ...     for _ in range(20):
        ...         _ = opt.step(lambda: (x.sum() - 1) ** 2)
    """

    def __init__(self, opt: BilevelOptimizer, writer_or_dir: Any, every: int = 10) -> None:
        if not isinstance(every, int) or every < 1:
            raise ValueError(f"every must be a positive integer, got {every!r}")
        opt = unwrap(opt)
        if not isinstance(opt, BilevelOptimizer):
            raise TypeError(f"opt must be a torch_bilevel optimizer, got {type(opt).__name__}")
        self._owns_writer = isinstance(writer_or_dir, str | os.PathLike)
        if not self._owns_writer and not hasattr(writer_or_dir, "add_scalar"):
            raise TypeError(f"expected a SummaryWriter or a folder, got {writer_or_dir!r}")
        self._writer = _open_writer(writer_or_dir) if self._owns_writer else writer_or_dir
        self._every = every
        self._before: list[int] = []
        self._after: list[int] | None = None
        self._lead = 0
        self._has_charts = False
        self._hooks = [
            opt.register_step_pre_hook(self._remember),
            opt.register_step_post_hook(self._record),
        ]

    def _remember(self, opt: Any, *_: object) -> None:
        self._before = counts = _step_counts(opt)
        resumed = max(counts) > 0 if self._after is None else max(counts) < max(self._after)
        if resumed and self._owns_writer and self._writer is not None:
            self._lead = 0
            _purge_from(self._writer, max(counts) + 1)

    def _record(self, opt: Any, *_: object) -> None:
        self._after = counts = _step_counts(opt)
        if counts == self._before:  # as at lr = 0
            return
        if max(counts) == max(self._before):  # the group that was furthest on has been frozen
            self._lead += 1
        step = max(counts) + self._lead
        if step % self._every == 0:
            report = opt.diagnostics()  # on every rank, since sharded weights take a collective
            if self._writer is not None:
                if "budget/max_loss" in report and not self._has_charts:
                    self._has_charts = True
                    if hasattr(self._writer, "add_custom_scalars"):
                        self._writer.add_custom_scalars(_BUDGET_CHARTS)
                for tag, value in report.items():
                    self._writer.add_scalar(tag, value, step)
                if self._owns_writer:  # so that a run which never calls close() loses nothing
                    self._writer.flush()

    def close(self) -> None:
        """Stop recording, and flush."""
        for hook in self._hooks:
            hook.remove()
        if self._owns_writer and self._writer is not None:
            self._writer.close()
        elif hasattr(self._writer, "flush"):
            self._writer.flush()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _step_counts(opt: BilevelOptimizer) -> list[int]:
    return [group["step"] for group in opt.param_groups]


def _purge_from(writer: Any, step: int) -> None:
    """What ``SummaryWriter(purge_step=step)`` writes, at any point of a run."""
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog

    # TensorBoard takes a folder's first such event for the start of the run, and purges after.
    for _ in range(2):
        start = Event(session_log=SessionLog(status=SessionLog.START))
        writer.file_writer.add_event(start, step)


def _open_writer(folder: str | os.PathLike[str]) -> Any:
    if not os.fspath(folder):  # SummaryWriter would make up a folder of its own
        raise ValueError("the folder's name is empty")
    if distributed.is_available() and distributed.is_initialized() and distributed.get_rank():
        return None
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(os.fspath(folder))
