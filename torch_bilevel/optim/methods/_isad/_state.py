"""What ISAD carries from step to step, beside ``x``.

The shapes here are unknown until a sample is drawn, and ``torch.distributed.checkpoint`` fills
only the tensors that a fresh optimizer already has. It replaces a tuple whole, however. So the
first group's ``splitting`` is a tuple: empty at first, and then one dict of these fields.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torch_bilevel.optim.core import Group


def _nothing() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")


@dataclass
class Splitting:
    """A step works on its own copy, and never changes a tensor in place. Tensors are float64.

    Attributes:
        seen: The positions, in the first group, of the tensors that the operator acts on.
        mean: ``M̄``, of ``samples`` samples, whose squared distances from it sum to ``spread``.
        zeta, xi: The squared empirical Lipschitz constants of Algorithm 4.
        least, greatest: The extreme eigenvalues of ``M̄M̄ᵀ`` when it had ``measured_at`` samples.
        row_space, row_weight: ``Q`` and ``c``, where the rows ``V`` that complete a wide matrix
            have ``VᵀV = c (I − QQᵀ)``.
        singular_steps: For how many steps in a row the mean has seemed rank-deficient.
        balance: The balanced rule's sums over its period. Under other rules it is not written.
    """

    beta: float
    matrix_free: bool
    seen: list[int] = field(default_factory=list)
    mean: Tensor = field(default_factory=_nothing)
    samples: int = 0
    spread: float = 0.0
    y: Tensor = field(default_factory=_nothing)
    z: Tensor = field(default_factory=_nothing)
    zeta: float = 0.0
    xi: float = 0.0
    least: float = 0.0
    greatest: float = 0.0
    measured_at: int = 0
    row_space: Tensor = field(default_factory=_nothing)
    row_weight: float = 0.0
    singular_steps: int = 0
    residuals: dict[str, float] = field(default_factory=dict)
    balance: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, group: Group, device: torch.device | None = None) -> "Splitting | None":
        if not group["splitting"]:
            return None
        saved: dict[str, Any] = {
            name: value.to(device) if isinstance(value, Tensor) else value
            for name, value in group["splitting"][0].items()
        }
        return cls(**saved)

    def write(self, group: Group) -> None:
        group["splitting"] = ({k: v for k, v in vars(self).items() if k != "balance" or v},)


def revive(group: Group, started: bool, matrix_free: bool, fixed: Tensor | None) -> None:
    """Check a loaded group's splitting against this optimizer, and give it tensors of its own."""
    packed = group["splitting"]
    if not packed and not started:
        return
    names = {each.name for each in fields(Splitting)}
    if len(packed) != 1 or not isinstance(packed[0], dict) or {*packed[0], "balance"} != names:
        raise ValueError("the checkpoint is damaged: it lacks the operator's mean, y or z")
    state = Splitting(**{name: _own(value) for name, value in packed[0].items()})
    if state.matrix_free != matrix_free:
        has = "has none" if state.matrix_free else "has one"
        raise ValueError(f"the checkpoint's operator differs in its matvec: this optimizer {has}")
    if fixed is not None and fixed.shape != state.mean.shape:
        raise ValueError(
            f"the checkpoint's operator has the shape {tuple(state.mean.shape)}, "
            f"and this optimizer's {tuple(fixed.shape)}"
        )
    size = sum(p.numel() for index, p in enumerate(group["params"]) if index in state.seen)
    matrix_fits = matrix_free or state.mean.shape == (math.prod(state.y.shape), size)
    if not matrix_fits or state.y.shape != state.z.shape:
        raise ValueError(
            f"the checkpoint's mean, y and z have shapes that do not fit {size} unknowns: "
            f"{tuple(state.mean.shape)}, {tuple(state.y.shape)} and {tuple(state.z.shape)}"
        )
    state.write(group)


def _own(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    copy = value.detach().to(torch.float64, copy=True)
    return copy.coalesce() if copy.is_sparse else copy
