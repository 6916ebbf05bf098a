"""The callback for skorch's ``NeuralNet``."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from skorch.callbacks import Callback, EarlyStopping, GradientNormClipping
from torch import Tensor

from torch_bilevel.integrations import _targets
from torch_bilevel.integrations._common import ModeKeeper, diagnostics, refuse_closure_users, unwrap

__all__ = ["BilevelCallback"]


class BilevelCallback(Callback):
    """Makes skorch validate, save and predict with the method's answer.

    It also records the answer's ``diagnostics()`` in each epoch's history, and refuses a method
    that needs the whole loss under ``GradientNormClipping``. Its place among the callbacks does
    not matter. Under ``IRAdamW``'s sparsity target, only epochs at the target compete for best,
    and early stopping waits for it.

    Args:
        outer: A function from the module to the outer objective. It takes the place of an outer
            closure, which could not follow the net through ``clone``, ``fit`` or a pickle.
        log_diagnostics: Whether to record them.

    Example:
        >>> import skorch, torch, torch_bilevel as tb
        >>> net = skorch.NeuralNetRegressor(
        ...     torch.nn.Linear(3, 1),
        ...     optimizer=tb.IRSMD,
        ...     callbacks=[BilevelCallback(outer=lambda module: module.weight.abs().sum())],
        ...     verbose=0,
        ... )
        >>> net.fit(torch.randn(20, 3), torch.randn(20, 1)).history[-1, "weights/nonzero"]
        4.0
    """

    def __init__(
        self, *, outer: Callable[[Any], Tensor] | None = None, log_diagnostics: bool = True
    ) -> None:
        self.outer = outer
        self.log_diagnostics = log_diagnostics

    def initialize(self) -> "BilevelCallback":
        if self.outer is not None and not callable(self.outer):
            raise TypeError(f"outer must be a function of the module, got {self.outer!r}")
        if not hasattr(self, "modes_"):  # set_params initializes callbacks again between fits
            self.modes_, self.gave_outer_ = ModeKeeper(), False
        return self

    def on_train_begin(self, net: Any, *_: Any, **__: Any) -> None:
        # Ahead of those that score, save or load. A new list: the net is going through the old one.
        net.callbacks_ = sorted(net.callbacks_, key=lambda named: named[1] is not self)
        self.modes_.optimizers, self.begun_ = [], False

    def on_epoch_begin(self, net: Any, *_: Any, **__: Any) -> None:
        if not self.begun_:  # only now is LoadInitState sure to have run
            self._begin(net)
        if _targets.are_ramping(self.modes_.optimizers):
            for _name, callback in net.callbacks_:
                _forget_best(callback)

    def _begin(self, net: Any) -> None:
        self.begun_ = True
        self.modes_.begin([getattr(net, f"{name}_") for name in net._optimizers], net.module_)
        for _, callback in net.callbacks_:
            if isinstance(callback, GradientNormClipping) and callback.gradient_clip_value:
                refuse_closure_users(
                    self.modes_.optimizers,
                    "a clipped gradient is not that of the loss. Remove GradientNormClipping",
                )
        self._give_functions(net)

    def _give_functions(self, net: Any) -> None:
        """Set the outer closure, and those of ISAD's functions that a pickle has dropped."""
        optimizer = unwrap(getattr(net, "optimizer_", None))
        for name in ("operator", "matvec"):
            function = getattr(net, f"optimizer__{name}", None)
            if callable(function) and getattr(optimizer, name, function) is None:
                setattr(optimizer, name, function)
        if self.outer is not None:
            if len(self.modes_.optimizers) != 1:
                raise ValueError("outer needs the net to have exactly one torch_bilevel optimizer")
            if getattr(net, "optimizer__outer_closure", None) is not None:
                raise ValueError("give either outer or optimizer__outer_closure, not both")
            self.modes_.optimizers[0].outer_closure = partial(self.outer, net.module_)
        elif self.gave_outer_:  # set_params has since taken it away
            for each in self.modes_.optimizers:
                each.outer_closure = getattr(net, "optimizer__outer_closure", None)
        self.gave_outer_ = self.outer is not None

    def on_batch_begin(self, net: Any, *_: Any, training: bool, **__: Any) -> None:
        if training:
            self.modes_.start_step()
        else:
            self.modes_.show_answer()

    def on_epoch_end(self, net: Any, *_: Any, **__: Any) -> None:
        self.modes_.show_answer()  # here, since Checkpoint may pickle the net
        if self.log_diagnostics:
            for name, value in diagnostics(self.modes_.optimizers).items():
                net.history.record(name, value)

    def on_train_end(self, net: Any, *_: Any, **__: Any) -> None:
        if not self.begun_:
            self._begin(net)
        self.modes_.show_answer()  # Ctrl-C ends a fit in mid-epoch
        _targets.warn_if_short(self.modes_.optimizers)


def _forget_best(callback: Any) -> None:
    if (lower_is_better := getattr(callback, "lower_is_better", None)) is not None:
        worst = math.inf if lower_is_better else -math.inf
        if isinstance(callback, EarlyStopping):
            callback.misses_, callback.dynamic_threshold_ = 0, worst
        elif hasattr(callback, "best_score_"):  # a score, which Checkpoint monitors
            callback.best_score_ = worst
