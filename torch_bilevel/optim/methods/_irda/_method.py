"""Iteratively regularised dual averaging."""

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import AdaGrad, Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    BilevelOptimizer,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    Layout,
    Report,
    inner_gradient,
)
from torch_bilevel.optim.methods._irda._fused import fused_step
from torch_bilevel.optim.methods._irda._lazy import RowBlock, make_lazy, require_fresh_rows
from torch_bilevel.optim.methods._weak_schedule import JUDGED_STEPS, judge_schedule

_LAYOUT = Layout(("dual",), {"penalty": 0.0}, on_edit="adopt")


class IRDA(BilevelOptimizer):
    """Iteratively regularised dual averaging: the method for exactly sparse weights.

    It applies the whole accumulated penalty ``Λ`` at once, so that zeros stay zero::

        θ_{k+1} = θ_k − γ_k g + (∇ω_{k+1} − ∇ω_k)(x_k)          θ_0 = ∇ω(x_0)
        Λ_{k+1} = Λ_k + γ_k λ_k                                  Λ_0 = 0
        x_{k+1} = prox(θ_{k+1}, Λ_{k+1})

    The answer is the last iterate. The mirror map defaults to ``AdaGrad()``, the only one that
    changes with ``k``; with no outer objective this is then ``torch.optim.Adagrad`` from the same
    initial accumulator. No theorem covers this method. :class:`BilevelOptimizer` has the common
    arguments.

    Args:
        lr_power: How fast the step size falls. None is 0 under ``AdaGrad``, and otherwise 0.5.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = tb.IRDA([x], lr=1.0, regularizer=tb.L1(), outer_weight=1.0)
        >>> for _ in range(500):  # of the solutions of x₀ + 2·x₁ = 2, (0, 1) has the least L1 norm
        ...     _ = opt.step(lambda: (x[0] + 2 * x[1] - 2) ** 2)
        >>> x.detach().round(decimals=1)
        tensor([0., 1.])
    """

    method_name = "IRDA"
    couples_blocks = False
    foreach = True
    default_mirror = AdaGrad

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        *,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        lr_power: float | None = None,
        outer_weight: float = 1e-3,
        outer_power: float = 0.4,
        weight_decay: float = 0.0,
        maximize: bool = False,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        schedule = {"lr_power": lr_power, "outer_weight": outer_weight, "outer_power": outer_power}
        super().__init__(
            params,
            {"lr": lr, **schedule},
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
        if group["lr_power"] is None:
            group["lr_power"] = 0.0 if group["mirror"].adaptive else 0.5
        super().check_group(group)

    def state_layout(self, group: Group) -> Layout:
        return _LAYOUT

    def start_block(self, block: Block) -> None:
        block["dual"] = block.to_dual(block.x)

    def update_all(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        if blocks[0].group["step"] in JUDGED_STEPS:
            judge_schedule(self, blocks)
        return super().update_all(blocks, evaluation)

    def update_block(self, block: Block) -> None:
        g, penalty = block.gradient(), block["penalty"] + block.step_size * block.outer_weight
        is_lazy = isinstance(block, RowBlock)  # whose weights are computed when they are read
        if not is_lazy and fused_step(block, g, penalty):
            self.wrote_in_place(block)
        else:
            block["dual"] = dual = block.follow_map(block["dual"], g).sub_(g, alpha=block.step_size)
            if not is_lazy:
                block.move_to(block.prox(dual, penalty))
        block["penalty"] = penalty

    def adopt_edit(self, block: Block, changed: Tensor) -> None:
        block["dual"] = block["dual"].lerp_(block.dual_of(block.x, block["penalty"]), changed)

    def weights_from_state(self, block: Block) -> Tensor:
        return block.prox(block["dual"], block["penalty"])

    # Lazy rows.

    def enable_lazy(self, model: nn.Module) -> None:
        """Make a step cost the batch's non-zeros and not the vocabulary. Results do not change.

        This applies to each ``SparseLinear``, and each ``nn.Embedding`` or ``nn.EmbeddingBag`` with
        ``sparse=True``, in ``model``. Rows are brought up to date before the module reads them, and
        all of them for ``eval()``, ``diagnostics()``, an outer closure, and any ``state_dict()``.
        Call one of those before you read ``weight`` yourself.

        Raises:
            ValueError: If there is no such module, or its geometry couples its rows.
        """
        make_lazy(model, self)

    def disable_lazy(self) -> None:
        """Bring every row up to date and unhook the model, as before training it another way."""
        for weight in list(self.deferred.values()):
            weight.release()

    def evaluate_step(self, closures: Closures) -> Evaluation:
        loss, gradients = inner_gradient(closures.inner, closures.params, closures.style)
        require_fresh_rows(self, gradients)
        return closures.with_outer(loss, gradients)
