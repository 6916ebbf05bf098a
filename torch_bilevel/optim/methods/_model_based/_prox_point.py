"""The stochastic proximal point method: the sampled loss is its own model."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    Block,
    Closure,
    Closures,
    Evaluation,
    Gradients,
    GradientsSetAside,
    Group,
    RandomState,
    Report,
    inner_gradient,
    require_double,
)
from torch_bilevel.optim.methods._model_based import _implicit
from torch_bilevel.optim.methods._model_based._answers import ModelBased
from torch_bilevel.optim.methods._model_based._bundle import Cut, minimise
from torch_bilevel.optim.methods._model_based._implicit import FirstCall
from torch_bilevel.optim.methods._model_based._subproblem import Solution, Subproblem

_RETURNS = "the scalar loss of one batch, computed afresh on every call"


class ProxPoint(ModelBased):
    """The stochastic proximal point method, whose step never raises the batch's objective.

    With ``f`` the closure's loss, which may be non-smooth::

        x_{k+1} = argmin  f(x) + λ_k h(x) + D(x, x_k) / γ_k

    A bundle method solves this by calling the closure again, so every call in a step must compute
    the loss of the same batch. torch's random state is replayed for each, so dropout is safe, but
    BatchNorm's running statistics see them all. Where ``f`` is not convex the solution is a local
    one. ``.grad`` is left as the first call's, and if a call raises, nothing has changed.

    :class:`SMD` has ``lr_power``, ``weak_convexity``, ``output`` and ``seed``, and
    :class:`BilevelOptimizer` the common arguments. The two below hold for all the groups.

    Args:
        tolerance: A step is solved until its gap is this share of the decrease so far. None is
            ``eps^(2/3)`` of the model's dtype.
        max_iterations: The cap on the inner solver, which calls the closure once an iteration. It
            warns the first time it is reached.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.tensor([5.0, 0.5], requires_grad=True)
        >>> _ = tb.ProxPoint([x], lr=1.0).step(lambda: (x - 1).abs().sum())
        >>> x.detach()
        tensor([4., 1.])

    References:
        Davis, Drusvyatskiy and MacPhee, "Stochastic model-based minimization under high-order
        growth", Algorithm 1 with the proximal point model of section 3.2.
    """

    method_name = "ProxPoint"
    couples_blocks = True
    applies_weight_decay = True  # linearised, with the outer closure
    _optimizer_wide = _implicit.SOLVER_OPTIONS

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
        tolerance: float | None = None,
        max_iterations: int = 200,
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
        solver = {"tolerance": tolerance, "max_iterations": max_iterations}
        super().__init__(
            params,
            {"lr": lr, **schedule, **answer, **solver},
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
        _implicit.check_solver(group, self.method_name)

    def closure_use(self) -> str:
        return "ProxPoint calls the closure again"

    def _call(self, closures: Closures) -> Evaluation:
        _implicit.require_closure(closures, self.method_name, _RETURNS)
        if closures.inner is None or not closures.params:
            return closures.evaluate()
        require_double(closures.params, self.method_name, ", or use SMD")
        random_state = RandomState(closures.params)
        first = FirstCall(closures, closures.inner, self.method_name, _RETURNS)
        if isinstance(first.result, Tensor) and first.result.numel() != 1:
            raise TypeError(
                f"ProxPoint's closure must return a scalar loss, got shape "
                f"{tuple(first.result.shape)}; reduce it, or give the residuals to ProxLinear"
            )
        return closures.with_outer(first.result, first.scalar_gradient(), (first, random_state))

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        return _implicit.finish(self, *self._solve(blocks, evaluation), evaluation.loss)

    def _solve(self, blocks: list[Block], evaluation: Evaluation) -> tuple[Subproblem, Solution]:
        first, random_state = evaluation.extra
        first.require_own_gradient(evaluation)
        problem, closures = Subproblem.around(blocks), first.closures

        def cut(x: Tensor, result: Any, gradients: Gradients) -> Cut:
            value = closures.minimised_value(first.number(result), gradients, False)
            return Cut(x, value, problem.gather(closures.minimised(gradients, False)))

        # Without an inner gradient only the outer objective moves, and the loss is not needed.
        start = cut(problem.origin, first.result if evaluation.inner else 0.0, evaluation.inner)
        _implicit.require_finite_loss(start.value)

        def sample(x: Tensor) -> Cut | None:
            if not evaluation.inner:
                return start._replace(x=x)
            problem.move_to(x)
            with random_state.replayed(), GradientsSetAside(closures.params):
                value, gradients = inner_gradient(closures.inner, closures.params, closures.style)
            if not gradients:
                raise TypeError(
                    f"ProxPoint's closure must return {_RETURNS}, with its graph or after "
                    "backward(); calling it again gave no gradient"
                )
            found = cut(x, value, gradients)
            return found if math.isfinite(found.value + found.gradient.norm()) else None

        precision = problem.precision
        if isinstance(first.result, Tensor) and first.result.is_floating_point():
            precision = max(precision, torch.finfo(first.result.dtype).eps)
        closures.secure(evaluation.inner)
        limits = _implicit.limits(self, precision)
        return problem, minimise(problem, start, sample, precision, *limits)
