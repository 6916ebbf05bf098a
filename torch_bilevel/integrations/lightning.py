"""The callback for Lightning's ``Trainer``."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

from torch_bilevel.integrations import _targets
from torch_bilevel.integrations._common import (
    ModeKeeper,
    describe_run,
    diagnostics,
    ours,
    refuse_closure_users,
)
from torch_bilevel.nn import copy_zeros

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer
else:
    try:
        from lightning.pytorch import Callback, LightningModule, Trainer
    except ModuleNotFoundError:  # the same code, under its older name
        from pytorch_lightning import Callback, LightningModule, Trainer

__all__ = ["BilevelCallback"]


class BilevelCallback(Callback):
    """Makes Lightning validate, save and finish with the method's answer.

    It also sends ``diagnostics()`` to the loggers every ``log_every_n_steps`` steps, and refuses a
    method that needs the whole loss under accumulation, clipping or a gradient scaler.

    Under ``IRAdamW``'s sparsity target, only checkpoints at the target compete for best, early
    stopping waits for it, and Lightning's weight averages get the model's zeros.

    Args:
        log_diagnostics: Whether to log. A report reads every weight.

    Example:
        >>> trainer = Trainer(callbacks=[BilevelCallback()], logger=False)
    """

    _is_training = _is_ramping = False

    def __init__(self, *, log_diagnostics: bool = True) -> None:
        self.log_diagnostics = log_diagnostics
        self._modes = ModeKeeper()
        self._step = 0
        self._losses: list[Any] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._modes.begin(trainer.optimizers, pl_module, trainer.estimated_stepping_batches)
        self._modes.watch(pl_module)  # no callback is told of a checkpoint that has only weights
        self._losses.clear()
        self._is_training = self._is_ramping = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._is_training:
            _give_averages_zeros(trainer)
        elif trainer.state.fn == "fit" and (waiting := _waiting_for_steps(trainer)):
            # A tuner saves, and then trains with every callback taken away.
            describe_run(waiting, pl_module, trainer.estimated_stepping_batches)

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # Other callbacks may replace the optimizers, or turn accumulation on, in mid-run.
        self._modes.optimizers = ours(trainer.optimizers)
        if obstacle := _obstacle(trainer):
            refuse_closure_users(self._modes.optimizers, obstacle)
        self._modes.start_step()
        self._step = trainer.global_step
        self._is_ramping = self._is_ramping and _targets.are_ramping(self._modes.optimizers)
        if self._is_ramping:
            _forget_best(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self._modes.stepping = False
        budgets = _targets.with_budgets(self._modes.optimizers)
        if trainer.accumulate_grad_batches > 1 and outputs:
            _require_combine(budgets)
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not (self.log_diagnostics and trainer.loggers and every and self._modes.optimizers):
            return
        has_loss = isinstance(outputs, Mapping) and "loss" in outputs
        if pl_module.automatic_optimization and has_loss and not budgets:  # a budget has its own
            self._losses.append(outputs["loss"])
        if trainer.global_step // every > self._step // every:
            report = diagnostics(self._modes.optimizers)
            # The optimizer saw one micro-batch's share of the loss, or under a scaler none.
            if self._losses and (len(self._losses) > 1 or "inner/loss" not in report):
                report["inner/loss"] = float(sum(self._losses))
            for logger in trainer.loggers:
                logger.log_metrics(report, step=trainer.global_step - 1)  # as self.log counts
        if trainer.global_step > self._step:
            self._losses.clear()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":  # otherwise the weights may come from any checkpoint
            self._modes.optimizers = ours(trainer.optimizers)
            self._modes.show_answer()
            _give_averages_zeros(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _give_averages_zeros(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(trainer)
        _targets.warn_if_short(self._modes.optimizers)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in ours(trainer.optimizers):  # a resumed run may have had no step left
            optimizer.eval()
        # Another callback may have replaced the weights since. Shards have left their devices.
        if not any(hasattr(p, "device_mesh") for p in pl_module.parameters()):
            _targets.warn_if_short(ours(trainer.optimizers))

    def on_exception(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.state.fn == "fit":
            self._finish(trainer)

    def _finish(self, trainer: Trainer) -> None:
        self._modes.unwatch()
        self._is_training = False
        self._modes.optimizers = ours(trainer.optimizers)
        self._modes.show_answer()


def _waiting_for_steps(trainer: Trainer) -> list[Any]:
    optimizers = ours(trainer.optimizers)
    return [each for each in optimizers if each.param_groups[0].get("total_steps", 0) is None]


def _require_combine(optimizers: list[Any]) -> None:
    if not all(each.notes.get("combined") for each in optimizers):
        raise ValueError(
            "max_loss needs the whole loss, but under accumulation Lightning's closure has one "
            "micro-batch's share. Return self.optimizers().combine(f, h) from training_step, or "
            "combine(f) if the outer objective is a closure or a regularizer"
        )


def _forget_best(trainer: Trainer) -> None:
    def worst(callback: Any, score: torch.Tensor) -> torch.Tensor:
        return torch.tensor(math.inf if callback.mode == "min" else -math.inf, device=score.device)

    for stopper in trainer.early_stopping_callbacks:
        stopper.wait_count, stopper.best_score = 0, worst(stopper, stopper.best_score)
    for saver in trainer.checkpoint_callbacks:
        scores = getattr(saver, "best_k_models", {})
        scores.update({path: worst(saver, score) for path, score in scores.items()})


def _give_averages_zeros(trainer: Trainer) -> None:
    """Lightning validates, saves and ends with them in the model's place."""
    if _targets.with_targets(ours(trainer.optimizers)):
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if (average := getattr(callback, "_average_model", None)) is not None:
                copy_zeros(trainer.lightning_module, average)


def _obstacle(trainer: Trainer) -> str | None:
    """Why Lightning's closure is not simply the step's loss and its gradient, and the way out."""
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        return 'under a gradient scaler Lightning passes no closure. Set precision="bf16-mixed"'
    if trainer.accumulate_grad_batches > 1:
        return (
            "under accumulation the closure covers only the last micro-batch. "
            "Set accumulate_grad_batches=1"
        )
    if trainer.gradient_clip_val:
        return "a clipped gradient is not that of the loss. Remove gradient_clip_val"
    return None
