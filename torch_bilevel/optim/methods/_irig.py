"""Iteratively regularised incremental gradient descent."""

from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import Block, Closure, Group, require
from torch_bilevel.optim.methods._irsmd import AveragedDescent


class IRIG(AveragedDescent):
    """Iteratively regularised incremental gradient descent, for ``f = f_1 + … + f_m``.

    One step takes one component, and ``m`` steps are a cycle. Through cycle ``k``::

        x = prox(∇ω(x) − γ_k (g_i + λ_k/m · g_h), γ_k λ_k/m)

    The answer is the average of the start and the cycles' ends, with weights ``γ_k^r``. The other
    arguments are those of :class:`IRSMD`.

    Args:
        components: ``m``, such as ``len(loader)``.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.zeros(3, requires_grad=True)
        >>> opt = tb.IRIG([x], lr=0.4, components=2, regularizer=tb.L2(), average_power=-2.0)
        >>> for _ in range(200):
        ...     _ = opt.step(lambda: (x[0] - 1) ** 2)
        ...     _ = opt.step(lambda: (x[1] + x[2] - 4) ** 2)
        >>> with opt.solution():
        ...     print(x.detach().round(decimals=1))
        tensor([1., 2., 2.])

    References:
        Amini and Yousefian, "An iterative regularized incremental projected subgradient method for
        a class of bilevel optimization problems", Algorithm 1. The average follows the recursion
        (3), from which equation (4) is one index off.
    """

    method_name = "IRIG"
    foreach = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        *,
        components: int,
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
            {"lr": lr, **schedule, "components": components, "average_power": average_power},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            weight_decay=weight_decay,
            maximize=maximize,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )

    def check_group(self, group: Group) -> None:
        super().check_group(group)
        require(group, "components", lambda m: m >= 1 and m.is_integer(), "a positive integer")

    def schedule_at(self, group: Group, step: int) -> tuple[float, float]:
        return super().schedule_at(group, step // group["components"])

    def update_block(self, block: Block) -> None:
        group = block.group
        block.outer_weight /= group["components"]
        x = block.mirror_step(block.gradient(), block.step_size)
        block.move_to(x)
        if (group["step"] + 1) % group["components"] == 0:
            block.average_in(x, self._next_weight(group))

    def extra_diagnostics(self) -> dict[str, float]:
        group = self.param_groups[0]
        return {"schedule/cycle": float(group["step"] // group["components"])}
