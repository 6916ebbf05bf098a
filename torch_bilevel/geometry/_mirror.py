"""The base class of mirror maps, and the joint prox that they share.

Every exact combination comes from three rules:

1. A shrinkage. An L1 term soft-thresholds the dual, or shifts it where ``x`` is positive.
2. An inverse map, from the shrunk dual to ``x``. An L2 term adds a ridge to it.
3. One multiplier. A ball or a simplex is one more L1 or L2 term, weighted by a scalar root.
"""

import torch
from torch import Tensor

from torch_bilevel.geometry._constraints import Box, Constraint, L1Ball, L2Ball, Simplex
from torch_bilevel.geometry._numerics import increasing_root, norm, soft_threshold, widen
from torch_bilevel.geometry._part import Part, inherits, is_built_in
from torch_bilevel.geometry._regularizers import Regularizer, elastic_coefficients


class MirrorMap(Part):
    """A strictly convex function ``ω``, whose Bregman divergence measures the length of a step.

    A subclass defines ``forward`` and ``from_dual``, and declares which of ``separable``,
    ``symmetric`` and ``positive`` hold. The joint prox then follows for every regularizer and
    constraint that those properties make exact, and the rest are refused. A subclass that defines
    ``prox`` itself answers for all that it is given, and may refuse pairs in ``check_prox``.
    ``check_mirror_map`` tests a new map.
    """

    modulus: float = 1.0
    """The strong convexity of ``ω``, in the norm that suits it."""

    symmetric: bool = False
    """Whether ``ω`` depends only on the entries' magnitudes."""

    positive: bool = False
    """Whether ``ω`` is defined only where every entry is positive."""

    _takes_ridge = False
    _needs_double = False

    def forward(self, x: Tensor) -> Tensor:
        """Return ``ω(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def to_dual(self, x: Tensor) -> Tensor:
        """Return ``∇ω(x)``; by autograd, unless a subclass has a formula."""
        tracked = x.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # A copy, so that a parameter's own gradient hooks do not run.
            point = x.clone() if tracked else x.detach().clone().requires_grad_()
            return torch.autograd.grad(self(point), point, create_graph=tracked)[0]

    def from_dual(self, dual: Tensor) -> Tensor:
        """Return the ``x`` with ``∇ω(x) = dual``, infinite where there is none."""
        raise NotImplementedError(f"{type(self).__name__} must define from_dual or prox")

    def divergence(self, y: Tensor, x: Tensor) -> Tensor:
        """Return ``ω(y) − ω(x) − <∇ω(x), y − x>``."""
        return self.forward(y) - self.forward(x) - (self.to_dual(x) * (y - x)).sum()

    def check_domain(self, x: Tensor) -> None:
        """Raise ``ValueError`` if a run cannot start at ``x``."""
        if self.positive and not (x > 0).all():
            raise ValueError(
                f"the start is outside the domain of {self}: every entry must be strictly "
                f"positive, and the least is {float(x.detach().min()):g}"
            )
        if not is_built_in(self) and not self.to_dual(x.detach()).isfinite().all():
            raise ValueError(f"the start is outside the domain of {self}: ∇ω is not finite there")

    def check_prox(self, regularizer: Regularizer | None, constraint: Constraint | None) -> None:
        """Raise ``ValueError`` unless ``prox`` is exact for this pair."""
        if inherits(self, MirrorMap, "prox"):
            self._require_rules(regularizer, constraint)

    def _require_rules(
        self, regularizer: Regularizer | None, constraint: Constraint | None
    ) -> None:
        if inherits(self, MirrorMap, "from_dual"):
            raise NotImplementedError(f"{type(self).__name__} must define from_dual or prox")
        if not self._takes_regularizer(regularizer):
            raise refusal(self, regularizer, None)
        if not self._takes_constraint(constraint):
            raise refusal(self, regularizer, constraint)
        ceiling = constraint.high if isinstance(constraint, Box) else 1.0
        if self.positive and not torch.as_tensor(ceiling > 0).all():
            raise ValueError(f"{constraint} lies outside the positive domain of {self}")

    def prox(
        self,
        dual: Tensor,
        weight: float = 0.0,
        regularizer: Regularizer | None = None,
        constraint: Constraint | None = None,
        *,
        metric: Tensor | None = None,
    ) -> Tensor:
        """Return the ``x`` in the constraint that minimises ``ω(x) − <dual, x> + weight · r(x)``.

        Args:
            dual: The linear term. It is left unchanged.
            weight: The weight of the regularizer.
            regularizer: ``r``, or None.
            constraint: The set, or None.
            metric: For the quadratic maps only: ``ω(x) = ½ Σ metric · x²``.

        Raises:
            ValueError: If the pair has no exact prox here, or the problem has no minimiser.
        """
        if metric is not None:
            raise ValueError(f"{self} takes no metric; only Euclidean and AdaGrad do")
        self._require_rules(regularizer, constraint)
        l1, l2 = elastic_coefficients(regularizer) or (0.0, 0.0)
        weight = as_weight(weight)
        x = self._solve(dual, weight * l1, weight * l2, constraint)
        if (self.positive or not is_built_in(self)) and x.isinf().any():
            raise ValueError(
                f"the step under {self} has no minimiser: it sends an entry to infinity. "
                "Lower lr, or bound the parameters with Box or Simplex"
            )
        return x.clamp(min=torch.finfo(x.dtype).tiny) if self.positive else x

    def _takes_regularizer(self, regularizer: Regularizer | None) -> bool:
        coefficients = elastic_coefficients(regularizer)
        if coefficients is None:
            return False
        l1, l2 = coefficients
        return (not l1 or self.symmetric or self.positive) and (not l2 or self._takes_ridge)

    def _takes_constraint(self, constraint: Constraint | None) -> bool:
        if constraint is None:
            return True
        if inherits(constraint, Box, "project"):
            return self.separable
        if inherits(constraint, L2Ball, "project"):
            return self._takes_ridge
        if inherits(constraint, L1Ball, "project"):
            return self.symmetric or (self.positive and self.separable)
        if inherits(constraint, Simplex, "project"):
            return self.separable or (self.symmetric and not constraint.per_tensor)
        return False

    def _solve(
        self, dual: Tensor, l1: float, ridge: float | Tensor, constraint: Constraint | None
    ) -> Tensor:
        """The prox of ``l1·‖x‖₁ + ½ Σ ridge·x²``, by the three rules."""
        if isinstance(constraint, Simplex):  # where the L1 term is constant
            return self._onto_simplex(dual, ridge, constraint)
        shrunk = dual - l1 if self.positive else soft_threshold(dual, l1)
        x = self._invert(shrunk, ridge)
        if isinstance(constraint, Box):
            return constraint.project(x)
        if isinstance(constraint, L2Ball) and norm(x) > constraint.radius:
            return self._onto_sphere(shrunk, ridge, constraint.radius)
        if isinstance(constraint, L1Ball) and x.abs().sum() > constraint.radius:
            face = Simplex(constraint.radius)
            if self.positive:
                return self._onto_simplex(shrunk, ridge, face)
            return self._onto_simplex(shrunk.abs(), ridge, face) * shrunk.sign()
        return x

    def _invert(self, dual: Tensor, ridge: float | Tensor) -> Tensor:
        """Solve ``∇ω(x) + ridge·x = dual``. The ridge is 0 unless ``_takes_ridge``."""
        return self.from_dual(dual)

    def _onto_sphere(self, dual: Tensor, ridge: float | Tensor, radius: float) -> Tensor:
        """The maps that take a ridge are radial, so only a per-coordinate ridge turns ``x``."""
        x = pull = widen(dual)
        if isinstance(ridge, Tensor):
            base = ridge.double()
            multiplier = increasing_root(
                lambda extra: radius / self._invert(pull, base + extra).norm() - 1,
                pull.new_zeros(()),
                pull.norm() / radius,
            )
            x = self._invert(pull, base + multiplier)
        return (x * (radius / norm(x))).to(dual.dtype)

    def _onto_simplex(self, dual: Tensor, ridge: float | Tensor, simplex: Simplex) -> Tensor:
        """Shift the dual until the non-negative solution sums to the total."""
        pull, total = widen(dual), simplex.total
        gap = simplex._by_rows(lambda rows: rows - rows.amax(-1, keepdim=True), pull)

        def sums(x: Tensor) -> Tensor:
            return x.sum(simplex.dim, keepdim=True)

        def point(shift: Tensor) -> Tensor:
            shifted = (gap + shift).clamp(min=0) if self.symmetric else gap + shift
            return self._invert(shifted, ridge).clamp(min=0)

        def shift_to_reach(entry: float) -> Tensor:
            shifts = self.to_dual(torch.full_like(gap, entry)) + ridge * entry - gap
            return shifts.amin(() if simplex.dim is None else simplex.dim, keepdim=True)

        # The largest entry lies between total / n and total.
        high = shift_to_reach(total)
        mean = total * high.numel() / gap.numel()
        low = torch.zeros_like(high) if self.symmetric else shift_to_reach(mean)
        high = torch.where(high.isfinite() & (high > low), high, low + 1)  # ω may end before total
        x = point(increasing_root(lambda shift: sums(point(shift)) / total - 1, low, high))
        return (x * (total / sums(x))).to(dual.dtype)


def as_weight(weight: float) -> float:
    if weight < 0:
        raise ValueError(f"the weight of a prox must be non-negative, got {weight!r}")
    return float(weight)


def refusal(
    mirror: MirrorMap, regularizer: Regularizer | None, constraint: Constraint | None
) -> ValueError:
    parts = " and ".join(str(part) for part in (regularizer, constraint) if part is not None)
    if regularizer is None or constraint is None:
        ways_out = ["use mirror=Euclidean(), which takes any regularizer or constraint alone"]
    else:
        ways_out = ["keep one of the two, since Euclidean() takes any of them alone"]
    if regularizer is not None:
        ways_out.append("pass the regularizer as an outer closure if it has a useful gradient")
    return ValueError(f"{mirror} has no exact prox with {parts}: {', or '.join(ways_out)}")
