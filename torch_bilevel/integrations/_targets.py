"""What the callbacks do for ``IRAdamW``, so that a fit ends at its target or says that it did not.

While the zeros still rise, scores are those of a denser model. So ahead of each such step, a
callback makes its framework forget the best score so far. Those checkpoints then lose to any later
one, and early stopping starts to count only at the target.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from torch_bilevel.optim import IRAdamW


def with_targets(optimizers: Iterable[Any]) -> list[IRAdamW]:
    return [
        each
        for each in optimizers
        if isinstance(each, IRAdamW)
        and any(g["sparsity"] or g["pattern"] or g["keep_zeros"] for g in each.param_groups)
    ]


def introduce(optimizers: Iterable[Any], model: nn.Module) -> None:
    for optimizer in with_targets(optimizers):
        optimizer.expect_model(model)


def are_ramping(optimizers: Iterable[Any]) -> bool:
    return any(each.ramping for each in with_targets(optimizers))


def warn_if_too_few(optimizers: Iterable[Any], steps: int) -> None:
    for optimizer in with_targets(optimizers):
        total = max(group["total_steps"] or 0 for group in optimizer.param_groups)
        if 2 * steps < total and optimizer.ramping:
            optimizer.warn_once(
                "too few steps",
                f"IRAdamW meets its sparsity target halfway through total_steps={total}, but the "
                f"trainer will take only {steps} steps. Leave total_steps out, and it is filled in",
            )


def with_budgets(optimizers: Iterable[Any]) -> list[IRAdamW]:
    ours = [each for each in optimizers if isinstance(each, IRAdamW)]
    return [each for each in ours if each.param_groups[0].get("max_loss") is not None]


def warn_if_short(optimizers: Sequence[Any]) -> None:
    for optimizer in with_budgets(optimizers):
        if not optimizer.within_budget:
            budget = optimizer.param_groups[0]["max_loss"]
            optimizer.warn_once(
                "max_loss",
                f"training ended with its loss over max_loss={budget:.6g}. Raise the budget, or "
                "train for longer",
            )
    for optimizer in with_targets(optimizers):
        if not optimizer.at_target:
            steps = max(group["step"] for group in optimizer.param_groups)
            cause = (
                f"It stopped after {steps} steps, less than half of total_steps"
                if optimizer.ramping
                else "Denser weights were put into the model, or the target does not cover them"
            )
            optimizer.warn_once(
                "short of the target",
                f"training ended short of IRAdamW's sparsity target. {cause}. opt.finish() cuts "
                "the weights that it covers to the target at once, at some cost in accuracy",
            )
