"""The callback for transformers' ``Trainer``."""

from typing import Any

from transformers import Trainer, TrainerCallback

from torch_bilevel.integrations import _targets
from torch_bilevel.integrations._common import ModeKeeper, diagnostics, refuse_closure_users

__all__ = ["BilevelCallback"]


class BilevelCallback(TrainerCallback):
    """Makes transformers save and finish with the method's answer, and logs ``diagnostics()``.

    Add it with ``trainer.add_callback(BilevelCallback(trainer))``. It refuses a method that needs a
    closure, since the trainer passes none. Under ``IRAdamW``'s sparsity target, only checkpoints
    at the target compete for best, and early stopping waits for it.

    Args:
        trainer: The trainer, among whose callbacks this one moves ahead of the loggers.
        log_diagnostics: Whether to add them to each training log. A report reads every weight.
    """

    def __init__(self, trainer: Trainer, *, log_diagnostics: bool = True) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(f"trainer must be a transformers.Trainer, got {type(trainer).__name__}")
        self.log_diagnostics = log_diagnostics
        self._trainer = trainer
        self._modes = ModeKeeper()

    def on_train_begin(self, *_: Any, **objects: Any) -> None:
        handler = self._trainer.callback_handler
        if self not in handler.callbacks:
            raise ValueError("this BilevelCallback was made for another trainer")
        # A new list, since the handler is going through the old one.
        handler.callbacks = sorted(handler.callbacks, key=lambda callback: callback is not self)
        self._modes.begin([objects["optimizer"]], objects["model"], self._trainer.state.max_steps)
        refuse_closure_users(
            self._modes.optimizers,
            "transformers' Trainer passes no closure. Write the loop yourself",
        )
        self._modes.show_answer()  # a resumed run may have no step left
        self._modes.watch(objects["model"])  # no callback is told before a checkpoint is written

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._modes.start_step()
        state = self._trainer.state
        if state.best_metric is not None and _targets.are_ramping(self._modes.optimizers):
            state.best_metric = state.best_global_step = state.best_model_checkpoint = None

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._modes.stepping = False

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        # The last event before the best model is loaded, however the run stops. A switch after
        # that would overwrite the best weights.
        self._modes.show_answer()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._modes.unwatch()
        _targets.warn_if_short(self._modes.optimizers)

    def on_log(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if self.log_diagnostics and "loss" in objects["logs"]:
            report = diagnostics(self._modes.optimizers)
            objects["logs"].update(report)
            state.log_history[-1].update(report)
