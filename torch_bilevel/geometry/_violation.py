"""Constraints that have no cheap projection, as an inner loss."""

import torch
from torch import Tensor


def constraint_violation(*values: Tensor, squared: bool = False) -> Tensor:
    """Return ``Σ max(0, q_i)``, whose minimisers are the points where every ``q_i(x) ≤ 0``.

    As the inner loss, it turns a constrained problem into a selection problem: the objective
    becomes the outer level, and there is no penalty weight to find. Write an equality as
    ``q.abs()``.

    Args:
        *values: The values ``q_i(x)``, in tensors of any shape.
        squared: Whether to square each term. That makes the loss smooth, as ``ACSA`` needs.

    Example:
        >>> x = torch.tensor([3.0, -1.0])
        >>> constraint_violation(x.sum() - 1, -x)  # sum(x) <= 1 and x >= 0
        tensor(2.)

    References:
        Amini and Yousefian, "An iterative regularized incremental projected subgradient method for
        a class of bilevel optimization problems", section I-A.
    """
    if not values:
        raise TypeError("constraint_violation needs at least one tensor of values q(x)")
    for q in values:
        if not isinstance(q, Tensor) or not q.is_floating_point():
            found = f"a tensor of {q.dtype}" if isinstance(q, Tensor) else type(q).__name__
            raise TypeError(
                f"constraint_violation takes floating-point tensors, got {found}: "
                "for a(x) <= b, pass the value a(x) - b"
            )
    excesses = [q.relu().square() if squared else q.relu() for q in values]
    return torch.stack([excess.sum() for excess in excesses]).sum()
