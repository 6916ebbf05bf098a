"""Iteratively regularised stochastic mirror descent."""

import math

from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closure,
    Evaluation,
    Group,
    Layout,
    Report,
    require,
)
from torch_bilevel.optim.methods._weak_schedule import JUDGED_STEPS, judge_schedule

_LAYOUT = Layout(("average",), {"weight_sum": 0.0}, answer="average", tied_to_geometry=False)


class AveragedDescent(BilevelOptimizer):
    """Mirror steps on ``f + λ_k h``, answered by their average with weights ``γ_k^r``."""

    couples_blocks = False

    def check_group(self, group: Group) -> None:
        super().check_group(group)
        require(group, "average_power", lambda r: -math.inf < r < 1, "finite and below 1")

    def state_layout(self, group: Group) -> Layout:
        return _LAYOUT

    def start_block(self, block: Block) -> None:
        block["average"] = block.feasible_start()
        block["weight_sum"] = block.step_size ** float(block.group["average_power"])

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        if blocks[0].group["step"] in JUDGED_STEPS:
            judge_schedule(self, blocks)
        return super().update_all(blocks, evaluation)

    def _next_weight(self, group: Group) -> float:
        step_size, _ = self.schedule_at(group, group["step"] + 1)
        return float(step_size ** group["average_power"])


class IRSMD(AveragedDescent):
    """Iteratively regularised stochastic mirror descent, for non-smooth stochastic levels.

    With ``γ_k = lr / (k+1)^lr_power``, ``g = g_f + λ_k g_h`` and ``r = average_power``::

        x_{k+1} = prox(∇ω(x_k) − γ_k g, γ_k λ_k)
        answer  = Σ γ_k^r x_k / Σ γ_k^r

    The answer is an average, so it is dense: for sparse weights use :class:`IRDA`. The default
    powers are ``selection_powers(0.1)``. :class:`BilevelOptimizer` has the common arguments.

    Args:
        lr_power: How fast the step size falls.
        average_power: ``r``, below 1. Negative values favour late iterates.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.tensor([3.0, -1.0], requires_grad=True)  # one of many points with sum 2
        >>> opt = tb.IRSMD([x], lr=0.4, outer_weight=1.0, average_power=-2.0)
        >>> for _ in range(500):
        ...     _ = opt.step(lambda: (x.sum() - 2).abs(), lambda: x.square().sum())
        >>> with opt.solution():
        ...     print(x.detach().round(decimals=1))
        tensor([1., 1.])

    References:
        Amini and Yousefian, "An iterative regularized mirror descent method for ill-posed
        nondifferentiable stochastic optimization", Algorithm 1. The average follows the recursion
        (20)-(21), from which equation (18) is one index off.
    """

    method_name = "IRSMD"
    foreach = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        *,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        lr_power: float = 0.55,
        outer_weight: float = 1e-3,
        outer_power: float = 0.4,
        average_power: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        schedule = {"lr_power": lr_power, "outer_weight": outer_weight, "outer_power": outer_power}
        super().__init__(
            params,
            {"lr": lr, **schedule, "average_power": average_power},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            weight_decay=weight_decay,
            maximize=maximize,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )

    def update_block(self, block: Block) -> None:
        x = block.mirror_step(block.gradient(), block.step_size)
        block.move_to(x)
        block.average_in(x, self._next_weight(block.group))


def selection_powers(delta: float) -> dict[str, float]:
    """Return the ``lr_power`` and ``outer_power`` that give the inner gap the rate ``k^(δ − 1/2)``.

    They are those of Theorem 2, in the papers of both :class:`IRSMD` and :class:`IRIG`.

    Example:
        >>> selection_powers(0.25)
        {'lr_power': 0.625, 'outer_power': 0.25}
    """
    if not 0 < delta < 0.5:
        raise ValueError(f"delta must lie strictly between 0 and 0.5, got {delta!r}")
    return {"lr_power": 0.5 + delta / 2, "outer_power": 0.5 - delta}
