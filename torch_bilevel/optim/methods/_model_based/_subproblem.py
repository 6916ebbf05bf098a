"""All of a step's problem but the model, on one flat vector that spans the groups.

That is ``R(x) = Σ λ h(x) + D(x, x_k) / γ`` over the sets, with the outer closure linearised. The
inner solvers reach it through ``point(v) = argmin <v, x> + R(x)``, which is one prox a block.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bilevel.optim.core import Block, Gradients, working_dtype

# The relative size of a finite difference of the prox.
_NUDGE = 1e-7


class Solution(NamedTuple):
    """What an inner solver found. ``gap`` bounds how far its objective is above the least."""

    x: Tensor
    gap: float
    iterations: int
    cut_short: bool


@dataclass
class _Term:
    """One block's share of ``R``. Its tensors have the block's shape."""

    block: Block
    origin: Tensor
    metric: Tensor | None
    drift: Tensor | None

    def to_dual(self, x: Tensor) -> Tensor:
        return self.block.mirror.to_dual(x) if self.metric is None else self.metric * x

    def prox(self, dual: Tensor, reach: float) -> Tensor:
        block, group = self.block, self.block.group
        weight = reach * block.step_size * block.outer_weight
        metric = {} if self.metric is None else {"metric": self.metric}
        return block.mirror.prox(dual, weight, group["regularizer"], group["constraint"], **metric)

    def divergence(self, x: Tensor) -> float:
        if self.metric is None:
            return float(self.block.mirror.divergence(x, self.origin))
        return float((self.metric * (x - self.origin).square()).sum()) / 2

    def value(self, x: Tensor) -> float:
        regularizer = self.block.group["regularizer"]
        outer = 0.0 if regularizer is None else self.block.outer_weight * float(regularizer(x))
        if self.drift is not None:
            outer += float((self.drift * (x - self.origin)).sum())
        return outer + self.divergence(x) / self.block.step_size


def _is_quadratic(block: Block) -> bool:
    return block.mirror.euclidean or block.adaptive


def is_affine(block: Block) -> bool:
    """Whether the block's prox is an affine map."""
    group = block.group
    return _is_quadratic(block) and group["regularizer"] is None and group["constraint"] is None


def drift_and_adapt(block: Block, slope: float) -> Tensor | None:
    """Return the gradient of what is linearised, ``λ g_h`` and weight decay, if there is any.

    An adaptive mirror map takes in that plus ``slope · g_f``.
    """
    outer, decay = block.outer_gradient(), float(block.group["weight_decay"])
    drift = None if outer is None else block.outer_weight * outer
    if decay:
        drift = decay * block.x if drift is None else drift.add_(block.x, alpha=decay)
    if block.adaptive:
        gradient = slope * block.inner_gradient()
        block.adapt(gradient if drift is None else gradient + drift)
    return drift


@dataclass
class Subproblem:
    """``R``, in double precision whatever the model's.

    Attributes:
        origin: ``x_k``.
        anchor: The dual point whose prox is ``point(0)``.
        step_sizes: ``γ`` of each coordinate.
        compliance: Where ``point`` is affine, the diagonal of minus its derivative.
        reach: The share of ``γ`` that ``step_sizes`` holds.
    """

    terms: list[_Term]
    origin: Tensor
    anchor: Tensor
    step_sizes: Tensor
    compliance: Tensor | None
    reach: float = 1.0

    @classmethod
    def around(cls, blocks: list[Block], slope: float = 1.0) -> "Subproblem":
        """Set up a step. ``slope`` turns the inner gradient into the loss's, for the map."""
        terms, anchors, step_sizes = [], [], []
        for block in blocks:
            drift = drift_and_adapt(block, slope)
            metric = block.metric.double() if block.adaptive else None
            term = _Term(block, block.x.to(torch.float64, copy=True), metric, drift)
            anchor = term.to_dual(term.origin)
            if drift is not None:
                anchor = anchor.sub(drift, alpha=block.step_size)
            terms.append(term)
            anchors.append(anchor)
            step_sizes.append(torch.full_like(anchor, block.step_size))
        compliance = None
        if all(map(is_affine, blocks)):
            pairs = zip(terms, step_sizes, strict=True)
            compliance = _flat([s if t.metric is None else s / t.metric for t, s in pairs])
        origin = _flat([term.origin for term in terms])
        return cls(terms, origin, _flat(anchors), _flat(step_sizes), compliance)

    def _pieces(self, x: Tensor) -> list[tuple[_Term, Tensor]]:
        if len(self.terms) == 1:
            return [(self.terms[0], x.view_as(self.terms[0].origin))]
        pieces = x.split([term.origin.numel() for term in self.terms])
        return [
            (term, piece.view_as(term.origin).to(term.origin.device))
            for term, piece in zip(self.terms, pieces, strict=True)
        ]

    # Between parameters and the flat vector.

    def gather(self, gradients: Gradients) -> Tensor:
        """Join gradients into a new vector."""
        parts = [term.block.gather(gradients) for term in self.terms]
        return _flat(parts).to(torch.float64, copy=True)

    def scatter(self, vector: Tensor) -> Gradients:
        return {
            p: part
            for term, piece in self._pieces(vector)
            for p, part in zip(term.block.params, term.block.split(piece), strict=True)
        }

    def move_to(self, x: Tensor) -> None:
        for term, piece in self._pieces(x):
            block = term.block
            if block.mirror.positive:  # rounding must not take an entry to zero
                piece = piece.clamp(
                    min=torch.finfo(working_dtype(block.params[0], block.group)).tiny
                )
            block.move_to(piece)

    @property
    def precision(self) -> float:
        """The rounding error of the coarsest parameter."""
        return max(torch.finfo(p.dtype).eps for term in self.terms for p in term.block.params)

    # R.

    def value(self, x: Tensor) -> float:
        """``R(x)``, for an ``x`` in the sets."""
        return sum(term.value(piece) for term, piece in self._pieces(x))

    def divergence(self, x: Tensor) -> float:
        return sum(term.divergence(piece) for term, piece in self._pieces(x))

    def length(self, x: Tensor, y: Tensor) -> float:
        """``(D(x, y) + D(y, x)) / γ``."""
        if self.compliance is not None:
            return float((x - y) @ ((x - y) / self.compliance))
        return float((x - y) @ ((self._to_dual(x) - self._to_dual(y)) / self.step_sizes))

    def _to_dual(self, x: Tensor) -> Tensor:
        return _flat([term.to_dual(piece) for term, piece in self._pieces(x)])

    def cancellation(self) -> float:
        """The size of the terms that cancel in ``value``, and so set its rounding error."""
        return sum(
            float(((term.to_dual(x) * x).abs() + x.abs()).sum()) / term.block.step_size
            for term, x in self._pieces(self.origin)
            if not _is_quadratic(term.block)
        )

    def starts_inside(self) -> bool:
        """Whether ``x_k`` is in the sets, up to rounding."""
        for term in self.terms:
            constraint, x = term.block.group["constraint"], term.origin
            if constraint is not None:
                distance = (constraint.project(x) - x).norm()
                if distance > 8 * self.precision * x.norm():
                    return False
        return True

    @cached_property
    def _rest(self) -> Tensor:
        return self._prox(self.anchor)

    def _prox(self, dual: Tensor) -> Tensor:
        return _flat([term.prox(piece, self.reach) for term, piece in self._pieces(dual)])

    def point(self, v: Tensor) -> Tensor:
        if self.compliance is not None:
            return self._rest.addcmul(self.compliance, v, value=-1)
        return self._prox(self.anchor.addcmul(self.step_sizes, v, value=-1))

    def point_if_any(self, v: Tensor) -> Tensor | None:
        """``point(v)``, or None where there is no minimiser, as under ``Burg`` for a long step."""
        try:
            return self.point(v)
        except ValueError:
            if any(term.block.mirror.positive for term in self.terms):
                return None
            raise

    def responses(self, v: Tensor, x: Tensor, directions: Tensor) -> Tensor:
        """Minus the derivative of ``point`` at ``v``, where it is ``x``, along each row."""
        if self.compliance is not None:
            return directions * self.compliance
        # The dual's size where x lives: under Burg it is vast wherever x is nearly zero.
        sizes, mass = self.anchor.abs() + (self.step_sizes * v).abs(), x.abs()
        size = float(sizes @ mass / mass.sum() if mass.any() else sizes.max()) or 1.0
        pulls = (directions * self.step_sizes).abs().amax(1).tolist()
        responses = torch.zeros_like(directions)
        for row, pull in enumerate(pulls):
            if pull > 1e-150:
                nudge = _NUDGE * size / pull
                nudged = self.point_if_any(v.add(directions[row], alpha=nudge))
                if nudged is not None:
                    responses[row] = (x - nudged) / nudge
        return responses

    def tilted(self, v: Tensor) -> "Subproblem":
        """``R(x) + <v, x>``, for ``point`` only."""
        return replace(self, anchor=self.anchor.addcmul(self.step_sizes, v, value=-1))

    def held_near(self, centre: Tensor, reach: float) -> "Subproblem":
        """``R(x) + (1/reach − 1) D(x, centre) / γ``, for ``point`` only."""
        if reach == 1:
            return self
        return replace(
            self,
            anchor=self._to_dual(centre).lerp(self.anchor, reach),
            step_sizes=reach * self.step_sizes,
            compliance=None if self.compliance is None else reach * self.compliance,
            reach=reach,
        )


def _flat(parts: list[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0].reshape(-1)
    return torch.cat([part.reshape(-1).to(parts[0].device) for part in parts])
