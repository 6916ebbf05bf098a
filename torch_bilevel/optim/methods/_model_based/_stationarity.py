"""The stationarity measure for non-smooth, nonconvex objectives."""

import warnings
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torch_bilevel.geometry import Constraint, MirrorMap, Regularizer
from torch_bilevel.optim.core import (
    GEOMETRY,
    Block,
    Closure,
    Closures,
    Evaluation,
    Group,
    left_as_found,
    params_of,
    require_positive,
)
from torch_bilevel.optim.methods._model_based._prox_point import ProxPoint


def stationarity(
    params: ParamsT,
    closure: Closure,
    envelope: float,
    *,
    regularizer: Regularizer | None = None,
    constraint: Constraint | None = None,
    mirror: MirrorMap | None = None,
    outer_weight: float = 1.0,
    weak_convexity: float = 0.0,
    tolerance: float | None = None,
    max_iterations: int = 1000,
) -> float:
    """Return how far the parameters are from stationary: ``D(x̂, x)``, the paper's measure (4.1).

    It is zero exactly at a stationary point, even at a kink, where no subgradient need be small::

        x̂ = argmin over y in the set of  f(y) + outer_weight · regularizer(y) + D(y, x) / envelope

    The parameters and their ``.grad`` are put back as they were. Meanwhile the closure runs
    forwards and backwards many times, so finish any pending backward pass first, put BatchNorm in
    eval mode, and freeze the weights that you do not pass. To measure a method's answer, call
    this inside ``opt.solution()``. The other arguments are those of :class:`ProxPoint`. The paper
    prints (4.1) with ``f`` alone, but its proofs use the whole objective, as this does.

    Args:
        params: Parameters or groups. ``opt.param_groups`` brings an optimizer's geometry and its
            current ``λ``.
        closure: The whole loss ``f``, in either style, including the term of any outer closure.
        envelope: Below one over the weak convexity of the objective; anything, if that is convex.

    Example:
        >>> import torch, torch_bilevel as tb
        >>> x = torch.tensor([0.5], requires_grad=True)  # the slope is 1, but the minimum is near
        >>> round(tb.stationarity([x], lambda: x.abs().sum(), envelope=1.0), 6)
        0.125
    """
    if isinstance(params, torch.optim.Optimizer):
        raise TypeError("stationarity takes parameters or groups: pass opt.param_groups")
    require_positive(envelope=envelope)
    given: Any = params if isinstance(params, torch.Tensor) else list(params)
    if isinstance(given, list):
        given = [_objective_of(each) if isinstance(each, dict) else each for each in given]
    probe = _Probe(
        given,
        envelope,
        regularizer=regularizer,
        constraint=constraint,
        mirror=mirror,
        outer_weight=outer_weight,
        weak_convexity=weak_convexity,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    if any(group["mirror"].adaptive for group in probe.param_groups):
        raise ValueError("stationarity needs a fixed mirror map, not one that adapts, like AdaGrad")
    with left_as_found(params_of(probe.param_groups)):
        probe.step(closure)
    if probe.measure is None:
        raise ValueError("the closure's loss has no gradient in these parameters")
    return probe.measure


def _objective_of(group: Group) -> Group:
    """The part of a group that defines the objective, without its schedule."""
    if group.get("method") == "ISAD":
        raise ValueError("ISAD's geometry acts on operator @ x, which stationarity cannot measure")
    kept = ("params", "outer_weight", "weak_convexity", "weight_decay", "maximize", *GEOMETRY)
    objective = {name: group[name] for name in kept if group.get(name) is not None}
    if "outer_weight" in group:
        objective["outer_weight"] /= (group.get("step", 0) + 1) ** group.get("outer_power", 0)
    return objective


class _Probe(ProxPoint):
    """Finds the proximal point, and keeps its divergence before it is rounded to the parameters."""

    method_name = "stationarity"
    measure: float | None = None

    def evaluate_step(self, closures: Closures) -> Evaluation:
        evaluation = super().evaluate_step(closures)
        if evaluation.inner:  # a step would leave an unused group alone, but its regularizer counts
            unused = [p for p in closures.params if p not in evaluation.inner]
            evaluation.inner.update({p: torch.zeros_like(p) for p in unused})
        return evaluation

    def _minimise_model(self, blocks: list[Block], evaluation: Evaluation) -> None:
        problem, solution = self._solve(blocks, evaluation)
        if solution.cut_short:
            warnings.warn(
                f"stationarity reached max_iterations with a gap of {solution.gap:.3g}, so the "
                "measure is inexact. Raise max_iterations, or lower envelope",
                RuntimeWarning,
                stacklevel=2,
            )
        self.measure = max(problem.divergence(solution.x), 0.0)
