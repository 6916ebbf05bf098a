"""What the callbacks share: finding our optimizers, switching their mode, and refusing misuse."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from torch_bilevel.integrations import _targets
from torch_bilevel.optim import BilevelOptimizer


def unwrap(optimizer: Any) -> Any:
    """The optimizer inside accelerate's and Lightning's wrappers."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def ours(optimizers: Iterable[Any]) -> list[BilevelOptimizer]:
    return [each for each in map(unwrap, optimizers) if isinstance(each, BilevelOptimizer)]


def diagnostics(optimizers: list[BilevelOptimizer]) -> dict[str, float]:
    """One report of all the optimizers. The second one's names start with ``optimizer_1/``."""
    return {
        f"optimizer_{number}/{name}" if number else name: value
        for number, optimizer in enumerate(optimizers)
        for name, value in optimizer.diagnostics().items()
    }


def refuse_closure_users(optimizers: list[BilevelOptimizer], obstacle: str) -> None:
    """Raise if a method needs the whole, unaltered loss, which ``obstacle`` keeps from it."""
    for optimizer in optimizers:
        if use := optimizer.closure_use():
            raise ValueError(f"{use}, but {obstacle}, or use a method that needs only a gradient")


def describe_run(optimizers: list[BilevelOptimizer], model: nn.Module, steps: float | None) -> None:
    _targets.introduce(optimizers, model)
    if steps is not None and 0 < steps < math.inf:
        for optimizer in optimizers:
            optimizer.expect_steps(int(steps))
        _targets.warn_if_too_few(optimizers, int(steps))


class ModeKeeper:
    """Holds the working iterate in the model for training steps, and the answer for all else.

    The answer goes in on demand and stays until the next step, so steps in a row swap nothing.
    """

    def __init__(self) -> None:
        self.optimizers: list[BilevelOptimizer] = []
        self.stepping = False
        self._hooks: list[RemovableHandle] = []

    def __getstate__(self) -> dict[str, Any]:
        # The copy of a watched model must neither carry the optimizers along nor switch them.
        return {"stepping": self.stepping}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.optimizers, self.stepping, self._hooks = [], state["stepping"], []

    def begin(
        self, optimizers: Iterable[Any], model: nn.Module, total_steps: float | None = None
    ) -> None:
        """Take charge of a fit's optimizers, once any checkpoint has been loaded."""
        self.optimizers = ours(optimizers)
        if not self.optimizers:
            warnings.warn("BilevelCallback found no torch_bilevel optimizer", stacklevel=2)
        describe_run(self.optimizers, model, total_steps)

    def watch(self, model: nn.Module) -> None:
        """Make the model's ``state_dict()`` hold the answer, whoever asks for it between steps."""
        self.unwatch()
        self._hooks = [model.register_state_dict_pre_hook(self._before_saving)]
        # A tuner may save a checkpoint, and then train with every callback taken away.
        self._hooks += [each.register_step_pre_hook(_to_train_mode) for each in self.optimizers]

    def unwatch(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _before_saving(self, *_: object) -> None:
        if not self.stepping:
            self.show_answer()

    def start_step(self) -> None:
        self.stepping = True
        for optimizer in self.optimizers:
            optimizer.train()

    def show_answer(self) -> None:
        self.stepping = False
        for optimizer in self.optimizers:
            optimizer.eval()


def _to_train_mode(optimizer: Any, *_: object) -> None:
    if any(group["lr"] != 0 for group in optimizer.param_groups):  # else it only creates state
        optimizer.train()
