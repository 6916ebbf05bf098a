"""Stochastic mirror descent: the linear model."""

from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import Block, Closure, Evaluation
from torch_bilevel.optim.methods._model_based._answers import ModelBased
from torch_bilevel.optim.methods._overshoot import watch_for_overshoot


class SMD(ModelBased):
    """Stochastic mirror descent, for losses that may be non-smooth, nonconvex and fast-growing.

    With ``γ_k = lr / (k+1)^lr_power`` and ``g = g_f + λ_k g_h``::

        x_{k+1} = prox(∇ω(x_k) − γ_k g, γ_k λ_k)

    Under :class:`Polynomial` it stays finite at step sizes where SGD overflows. It warns if only a
    constraint keeps it finite. :class:`BilevelOptimizer` has the common arguments.

    Args:
        lr_power: How fast the step size falls.
        weak_convexity: ``ρ``, such that the model plus ``λh + ρω`` is convex. It is 0 here unless
            the regularizer is nonconvex. A step with ``γρ ≥ 1`` is refused.
        output: The answer, from the iterates ``x_0`` to the latest. ``"last"``; ``"average"``,
            with weights ``γ_t``; ``"uniform"``, with equal weights; or ``"sampled"``, one iterate
            drawn with weight ``γ_t / (1 − γ_t ρ)``.
        seed: Decides which iterate is sampled. None takes one number from torch's generator, at
            construction and only for ``"sampled"``.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.tensor([10.0], requires_grad=True)  # SGD overflows from here at this lr
        >>> opt = tb.SMD([x], lr=2.0, mirror=tb.Polynomial([1, 0, 1]))
        >>> for _ in range(100):
        ...     _ = opt.step(lambda: (x**2 - 4) ** 2)
        >>> x.detach().round(decimals=1)
        tensor([2.])

    References:
        Davis, Drusvyatskiy and MacPhee, "Stochastic model-based minimization under high-order
        growth", Algorithms 1 and 2.
    """

    method_name = "SMD"
    foreach = True
    divergence_advice = "If the run diverged, lower lr or use mirror=Polynomial(...)."

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        *,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        lr_power: float = 0.5,
        weak_convexity: float = 0.0,
        output: str = "last",
        seed: int | None = None,
        outer_weight: float = 1.0,
        outer_power: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        outer_closure: Closure | None = None,
        closure_style: str = "auto",
        check_finite: bool = True,
    ) -> None:
        schedule = {"lr_power": lr_power, "outer_weight": outer_weight, "outer_power": outer_power}
        answer = {"weak_convexity": weak_convexity, "output": output, "seed": seed}
        super().__init__(
            params,
            {"lr": lr, **schedule, **answer},
            regularizer=regularizer,
            constraint=constraint,
            mirror=mirror,
            weight_decay=weight_decay,
            maximize=maximize,
            outer_closure=outer_closure,
            closure_style=closure_style,
            check_finite=check_finite,
        )

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> None:
        # An average of long steps may still be a good answer, where a single iterate is not.
        watched = [block for block in blocks if block.group["output"] in ("last", "sampled")]
        with watch_for_overshoot(self, watched, lambda block: block.x):
            for block in blocks:
                block.move_to(block.mirror_step(block.gradient(), block.step_size))
