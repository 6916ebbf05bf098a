"""The stochastic prox-linear method: a convex loss of linearised residuals."""

import math
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer, widest_dtype
from torch_bilevel.optim.core import (
    Block,
    Closure,
    Closures,
    Evaluation,
    Gradients,
    Group,
    Report,
    as_float,
    has_graph,
    is_reentrant,
    mean_gradients,
    require_choice,
    require_double,
    standing_gradients,
)
from torch_bilevel.optim.methods._model_based import _implicit
from torch_bilevel.optim.methods._model_based._answers import ModelBased
from torch_bilevel.optim.methods._model_based._bundle import Cut, minimise
from torch_bilevel.optim.methods._model_based._dual import Dual
from torch_bilevel.optim.methods._model_based._implicit import FirstCall
from torch_bilevel.optim.methods._model_based._jacobian import (
    GraphJacobian,
    Jacobian,
    Share,
    SpreadJacobian,
    as_array,
)
from torch_bilevel.optim.methods._model_based._residual_losses import (
    NAMES,
    Loss,
    ResidualLoss,
    Sampled,
    loss_on,
)
from torch_bilevel.optim.methods._model_based._subproblem import (
    Solution,
    Subproblem,
    drift_and_adapt,
    is_affine,
)
from torch_bilevel.optim.solvers import Array

_RETURNS = "a scalar loss, or a tensor of residuals with their graph"
# Below this, the terms of an inner product in single precision may have underflowed.
_TINY = 1e-25


class _Batch(NamedTuple):
    """This rank's residuals, flat and with their graph, and the values and loss of all ranks'."""

    own: Tensor
    values: Array
    loss: Loss | Sampled
    share: Share | None


class ProxLinear(ModelBased):
    """The prox-linear (Gauss-Newton) method, which converges over a very wide range of ``lr``.

    The closure returns residuals ``c``, of any shape, and does not run ``backward``. With their
    Jacobian ``J``::

        x_{k+1} = argmin  loss(c + J (x − x_k)) + λ_k h(x) + D(x, x_k) / γ_k

    An ordinary scalar closure, of either style, is one residual. For a training loss that is never
    negative this gives the truncated (Polyak) step, of size ``min(γ_k, f / ‖g‖²)``. The closure is
    called once a step, and ``step`` returns ``loss(c)``. Under DDP, a batch spans the ranks,
    whose shares may differ in size, and a scalar loss is averaged.

    :class:`SMD` has ``lr_power``, ``weak_convexity``, ``output`` and ``seed``, and
    :class:`BilevelOptimizer` the common arguments. The three below hold for all the groups.

    Args:
        loss: ``"abs"``, ``"hinge"`` or ``"squared"``, for the mean of ``abs(c)``, ``max(c, 0)`` or
            ``c²``. ``"norm"`` is the Euclidean norm of all the residuals. Or :class:`Huber`,
            :class:`Quantile` or your own :class:`ResidualLoss`. ``"huber"`` and ``"quantile"``
            name those two at their defaults.
        tolerance: A batch is solved until its duality gap is this share of the change in the
            model. None is ``eps^(2/3)`` of the model's dtype.
        max_iterations: The cap on the inner solver, which warns the first time it is reached.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.tensor([1.0, 1.0], requires_grad=True)
        >>> opt = tb.ProxLinear([x], lr=1000.0)
        >>> for _ in range(8):
        ...     _ = opt.step(lambda: x**2 - torch.tensor([4.0, 9.0]))
        >>> x.detach()
        tensor([2., 3.])

    References:
        Davis, Drusvyatskiy and MacPhee, "Stochastic model-based minimization under high-order
        growth", Algorithm 1 with the Gauss-Newton model of section 3.2.
    """

    method_name = "ProxLinear"
    couples_blocks = True
    applies_weight_decay = True  # linearised, with the outer closure
    _optimizer_wide = (*_implicit.SOLVER_OPTIONS, "loss")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        *,
        loss: str | ResidualLoss = "abs",
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        mirror: MirrorMap | None = None,
        lr_power: float = 0.5,
        weak_convexity: float = 0.0,
        output: str = "last",
        seed: int | None = None,
        tolerance: float | None = None,
        max_iterations: int = 500,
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
            {"lr": lr, "loss": loss, **schedule, **answer, **solver},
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
        loss = group["loss"]
        if callable(loss) and not isinstance(loss, ResidualLoss):
            raise TypeError(
                f"loss must be a name or an instance of ResidualLoss, got {loss!r}; for your own "
                "function, make it the forward of a subclass"
            )
        if not isinstance(loss, ResidualLoss):
            require_choice("loss", loss, NAMES)
        if group["maximize"]:
            raise ValueError(
                "ProxLinear drives residuals to zero, so it cannot maximize; use ProxPoint or SMD"
            )

    def closure_use(self) -> str:
        return "ProxLinear builds its model from the closure's value"

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors and plain data. It is valid in either mode."""

        def describe(_: Optimizer, saved: dict[str, Any]) -> None:
            for group in saved["param_groups"]:
                group["loss"] = str(group["loss"])

        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def adapt_checkpoint(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        own, groups = self.param_groups[0]["loss"], checkpoint["param_groups"]
        saved = groups[0].get("loss") if groups else None
        if saved is None or (isinstance(own, str) and saved in NAMES):
            return checkpoint
        if str(saved) != str(own):
            raise ValueError(f"the checkpoint's loss is {saved}, and this optimizer's is {own}")
        return {**checkpoint, "param_groups": [{**group, "loss": own} for group in groups]}

    def _loss(self, shape: tuple[int, ...]) -> Loss | Sampled:
        group = self.param_groups[0]
        device = next(p.device for each in self.param_groups for p in each["params"])
        return loss_on(group["loss"], shape, device)

    def _call(self, closures: Closures) -> Evaluation:
        _implicit.require_closure(closures, self.method_name, _RETURNS)
        if (closure := closures.inner) is None or not closures.params:
            return closures.evaluate()
        if self.notes.get("runs eagerly"):
            closure = partial(_eagerly, closure)
        first = FirstCall(closures, closure, self.method_name, _RETURNS)
        if not _is_batch(first):
            gradients = first.scalar_gradient()
            return closures.with_outer(self._scalar_loss(first), gradients, (first, None))
        require_double(closures.params, "ProxLinear", ", or return a scalar loss, or use SMD")
        try:
            batch, gradients = self._batch_gradient(first)
        except RuntimeError as error:
            # A compiled backward pass may free its graph, which the solver goes through many times.
            if "donated" not in str(error) or self.notes.get("runs eagerly"):
                raise
            self.notes["runs eagerly"] = True
            return self._call(closures)
        loss = batch.own.new_tensor(batch.loss.value(batch.values))
        return closures.with_outer(loss, gradients, (first, batch))

    def _scalar_loss(self, first: FirstCall) -> Any:
        result = first.result
        if not isinstance(result, Tensor | Real):
            return result
        residual = as_float(result)
        value = self._loss(_shape(result)).value(np.array([residual]))
        if first.ran_backward and residual < 0 and self.param_groups[0]["loss"] == "abs":
            self.warn_once(
                "sign",
                "the closure's loss is negative, and ProxLinear drives it to zero as a residual. "
                "If it is a loss to minimise, subtract a lower bound from it",
            )
        if value != residual:
            result = torch.full_like(result, value) if isinstance(result, Tensor) else value
        return result

    def _batch_gradient(self, first: FirstCall) -> tuple[_Batch, Gradients]:
        """The residuals, with their graph, and their loss's gradient, also put in ``.grad``."""
        if first.ran_backward or not has_graph(first.result):
            raise TypeError(
                "ProxLinear differentiates a batch of residuals itself: the closure must return "
                "them with their graph, and must not run backward()"
            )
        params, replicas = first.closures.params, first.closures.replicas
        share = None if replicas is None else Share(first.result, replicas)
        shape = tuple(first.result.shape) if share is None else share.shape
        if first.result.is_complex() or not math.prod(shape):
            raise ValueError(
                "ProxLinear needs at least one residual, and real ones (see torch.view_as_real); "
                f"got {first.result.dtype} of shape {shape}"
            )
        if is_reentrant(first.result):
            raise RuntimeError(
                "ProxLinear takes several products with the residuals' Jacobian, which reentrant "
                "checkpointing cannot give; pass use_reentrant=False to checkpoint()"
            )
        with torch.enable_grad():
            own: Tensor = first.result.reshape(-1)
        values, loss = as_array(own if share is None else share.joined(own)), self._loss(shape)
        _implicit.require_finite_loss(float(np.abs(values).max()))
        slopes = loss.subgradient(values)
        if share is not None:  # whose gradients are averaged
            slopes = share.ranks * slopes[share.own]
        seeds = torch.from_numpy(slopes).to(own)
        grads = torch.autograd.grad(own, params, seeds, retain_graph=True, allow_unused=True)
        found = {p: grad for p, grad in zip(params, grads, strict=True) if grad is not None}
        if share is not None:
            found = mean_gradients(replicas, params, found)
        for p in params:  # autograd's may be a shared view
            p.grad = found[p].to(p.dtype, copy=True) if p in found else None
        return _Batch(own, values, loss, share), standing_gradients(params)

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> Report:
        first, batch = evaluation.extra
        first.require_own_gradient(evaluation)
        if batch is not None:
            own, values, loss, share = batch
            problem = Subproblem.around(blocks)
            graph = GraphJacobian(own, problem)
            jacobian = graph if share is None else SpreadJacobian(graph, share)
            solution = self._solution(problem, loss, values, jacobian, graph.precision)
            return _implicit.finish(self, problem, solution, evaluation.loss)
        # Without an inner gradient only the outer objective moves, and no value is needed.
        residual = first.number(first.result) if evaluation.inner else 0.0
        _implicit.require_finite_loss(residual)
        residuals, loss = np.array([residual]), self._loss(_shape(first.result))
        slope = float(loss.subgradient(residuals)[0])
        if isinstance(loss, Loss) and all(map(is_affine, blocks)):
            _truncated_step(blocks, loss, residual, slope)
            return _implicit.solver_report()
        way_out = ", or use SMD. With no geometry and a built-in loss, the step needs no solver"
        require_double(first.closures.params, "ProxLinear", way_out)
        problem = Subproblem.around(blocks, slope)
        row = Jacobian(problem.gather(evaluation.inner)[None])
        if isinstance(loss, Loss):
            solution = Dual(problem, loss, residuals, row, problem.origin).solve_one()
        else:
            solution = self._solution(problem, loss, residuals, row, problem.precision)
        return _implicit.finish(self, problem, solution, evaluation.loss)

    def _solution(
        self, problem: Subproblem, loss: Loss | Sampled, c: Array, jacobian: Jacobian, eps: float
    ) -> Solution:
        """Solve in the dual if the loss has one that is known, and otherwise by cutting planes."""
        limits = _implicit.limits(self, eps)
        if isinstance(loss, Loss):
            return Dual(problem, loss, c, jacobian, problem.origin).solve(*limits)
        jacobian = jacobian.stored_if_small()

        def sample(x: Tensor) -> Cut | None:
            value, slopes = loss.value_and_subgradient(c + jacobian.times(x - problem.origin))
            is_finite = math.isfinite(value) and np.isfinite(slopes).all()
            return Cut(x, value, jacobian.transposed_times(slopes)) if is_finite else None

        if (start := sample(problem.origin)) is None:
            raise FloatingPointError(f"the loss {loss.part} is not finite, so no step was taken")
        return minimise(problem, start, sample, jacobian.precision, *limits)


def _shape(scalar: object) -> tuple[int, ...]:
    return tuple(scalar.shape) if isinstance(scalar, Tensor) else ()


def _eagerly(closure: Closure) -> Any:
    with torch.compiler.set_stance("force_eager"):
        return closure()


def _truncated_step(blocks: list[Block], loss: Loss, residual: float, slope: float) -> None:
    """The closed form for one residual: a gradient step whose length is the dual's maximiser."""
    curvature, directions = loss.curvature, []
    for block in blocks:
        linear, gradient = drift_and_adapt(block, slope), block.inner_gradient()
        direction = gradient / block.metric if block.adaptive else gradient
        curvature += block.step_size * _dot(gradient, direction)
        if linear is not None:
            drift = linear / block.metric if block.adaptive else linear
            residual -= block.step_size * _dot(gradient, drift)
            block.move_to(block.x.sub(drift, alpha=block.step_size))
        directions.append(direction)
    multiplier = float(loss.project(np.array([residual / curvature]))[0]) if curvature else 0.0
    for block, direction in zip(blocks, directions, strict=True):
        block.move_to(block.x.sub(direction, alpha=block.step_size * multiplier))


def _dot(a: Tensor, b: Tensor) -> float:
    """An inner product, taken again in double precision if it may have left the range."""
    product = float(a.flatten() @ b.flatten())
    if (
        _TINY < abs(product) < math.inf
        or a.dtype == torch.float64
        or not a.any()
        or widest_dtype(a) != torch.float64
    ):
        return product
    return _dot(a.double(), b.double())


def _is_batch(first: FirstCall) -> bool:
    result = first.result
    if not isinstance(result, Tensor):
        return False
    # A rank's share of a batch may be a single residual, or none.
    is_share = first.closures.replicas is not None and result.ndim > 0 and not first.ran_backward
    return result.numel() != 1 or (is_share and has_graph(result))
