"""What the optimizer tells its user: figures for ``diagnostics()``, and why a step was refused."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.optim.core._block import join
from torch_bilevel.optim.core._closures import Gradients, entries
from torch_bilevel.optim.core._distributed import local, sum_by_parameter, whole
from torch_bilevel.optim.core._layout import (
    Group,
    State,
    has_started,
    measuring_dtype,
    name_of,
    params_of,
    spans_tensors,
)


def figures(
    latest: dict[str, Any],
    schedules: list[tuple[float, float]],
    groups: list[Group],
    regularizers: float,
) -> dict[str, float]:
    """What ``diagnostics()`` has for every method, given what the ``latest`` step noted."""
    report = {} if latest.get("loss") is None else {"inner/loss": float(latest["loss"])}
    closure_value = 0.0 if latest.get("outer_value") is None else float(latest["outer_value"])
    report["outer/value"] = regularizers + closure_value
    for position, name in enumerate(("schedule/lr", "schedule/outer_weight")):
        for number, schedule in enumerate(schedules):
            report[f"{name}_{number}" if number else name] = schedule[position]
    report["weights/nonzero"] = float(sum(count_nonzero(params_of(groups))))
    return report | (latest.get("report") or {})


def count_nonzero(params: list[Tensor]) -> list[int]:
    """Each parameter's non-zeros. If any is sharded, every rank must call this."""
    return sum_by_parameter(params, [_count_own(local(p)) for p in params])


def _count_own(values: Tensor) -> Tensor:
    if values.is_quantized:
        values = values.dequantize()
    elif values.is_mkldnn:
        values = values.to_dense()
    elif values.is_nested or values.layout != torch.strided:
        values = (values.coalesce() if values.is_sparse else values).values()
    # torch has few operations for its small and unsigned types, and none for the packed ones.
    with suppress(RuntimeError):
        return values.count_nonzero()
    with suppress(RuntimeError):
        return values.float().count_nonzero()
    return values.reshape(-1, 1).view(torch.uint8).any(1).sum()


def regularizer_value(group: Group, states: Mapping[Tensor, State]) -> float:
    """The regularizer, on the parameters that were in the last step or will be in the next."""
    regularizer = group["regularizer"]
    params = [
        p for p in group["params"] if p.numel() and (p.requires_grad or has_started(states.get(p)))
    ]
    if regularizer is None or not params:
        return 0.0
    # Sharded parameters have elementwise geometry, so the shards' values add up.
    tensors = (local(p).to(measuring_dtype(p, group)) for p in params)
    if spans_tensors(regularizer):
        return float(regularizer(join(list(tensors))))
    values = [regularizer(x) if x.numel() else x.sum() for x in tensors]
    numbers = [torch.as_tensor(v, device=p.device) for v, p in zip(values, params, strict=True)]
    return float(sum(sum_by_parameter(params, [each.reshape(()) for each in numbers])))


def require_finite(
    levels: dict[str, Gradients],
    groups: list[Group],
    makes_zeros: Callable[[Group], bool],
    advice: str,
) -> None:
    """Raise, naming the first parameter whose gradient is not finite, if there is one."""
    for level, gradients in levels.items():
        for p, gradient in gradients.items():
            if not _is_finite(gradient):
                raise FloatingPointError(
                    f"the {level} gradient of {name_of(groups, p)} is not finite, so the step was "
                    f"not taken. {_zeros_to_blame(groups, makes_zeros)}{advice}".rstrip()
                )


def _is_finite(tensor: Tensor) -> bool:
    values = entries(tensor)
    return whole(((values if values.element_size() > 1 else values.float()) * 0).sum()).item() == 0


def _zeros_to_blame(groups: list[Group], makes_zeros: Callable[[Group], bool]) -> str:
    """Sparsity makes exact zeros, which other optimizers never show to a model."""
    for group in filter(makes_zeros, groups):
        for p in group["params"]:
            if p.requires_grad and p.ndim > 1 and group["step"] and _has_zero_slice(whole(p)):
                return (
                    f"A whole row or column of {name_of(groups, p)} is exactly zero: "
                    "under a normalisation such as weight_norm that gives 0/0, so put such "
                    "weights in a group with no regularizer or sparsity. "
                )
    return ""


def _has_zero_slice(weights: Tensor) -> bool:
    zeros = weights.detach() == 0
    slices = zeros.flatten(1), zeros.transpose(0, 1).flatten(1)
    return any(bool(each.all(1).any()) for each in slices if each.shape[1] > 1)
