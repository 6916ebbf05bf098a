"""The step sizes of the paper's theorems, each with the answer that it is proven for."""

import math
from typing import Any

from torch_bilevel.optim.core import require_non_negative, require_positive


def weakly_convex_schedule(
    steps: int, envelope: float, scale: float = 1.0, smoothness: float = 0.0
) -> dict[str, Any]:
    """Return the options under which :func:`stationarity` falls like ``1/√steps``.

    This is the constant step of Corollary 5.3, or with ``smoothness`` that of Corollary 6.3::

        γ = 1 / (smoothness + 1/envelope + √(steps + 1) / scale)

    Args:
        steps: How many steps the run will take.
        envelope: The paper's ``λ``: below one over the weak convexity of the whole objective.
        scale: The paper's ``α``. Any positive value gives the rate.
        smoothness: For :class:`SMD` on a smooth loss, ``M`` such that ``Mω − f`` is convex.

    Example:
        >>> weakly_convex_schedule(99, envelope=0.1)
        {'lr': 0.05, 'lr_power': 0.0, 'output': 'sampled'}
    """
    require_positive(steps=steps, envelope=envelope, scale=scale)
    require_non_negative({"smoothness": smoothness}, "smoothness")
    lr = 1 / (smoothness + 1 / envelope + math.sqrt(steps + 1) / scale)
    return {"lr": lr, "lr_power": 0.0, "output": "sampled"}


def convex_schedule(steps: int, scale: float = 1.0) -> dict[str, Any]:
    """Return the options under which a convex objective's gap falls like ``1/√steps``.

    This is the constant step ``scale / √(steps + 1)`` of Corollary 7.3.

    Args:
        steps: How many steps the run will take.
        scale: The paper's ``α``. The bound is least at ``2 √D(x*, x_0) / L``.

    Example:
        >>> convex_schedule(99)
        {'lr': 0.1, 'lr_power': 0.0, 'output': 'average'}
    """
    require_positive(steps=steps, scale=scale)
    return {"lr": scale / math.sqrt(steps + 1), "lr_power": 0.0, "output": "average"}


def strongly_convex_schedule(strong_convexity: float) -> dict[str, Any]:
    """Return the options under which a strongly convex objective's gap falls like ``log k / k``.

    This is the step ``1 / (μ (k + 1))`` of Theorem 7.4.

    Args:
        strong_convexity: ``μ``, such that the model plus ``λh − μω`` is convex. For :class:`SMD`
            and :class:`ProxLinear` it has to come from the regularizer.

    Example:
        >>> strongly_convex_schedule(0.5)
        {'lr': 2.0, 'lr_power': 1.0, 'output': 'uniform'}
    """
    require_positive(strong_convexity=strong_convexity)
    return {"lr": 1 / strong_convexity, "lr_power": 1.0, "output": "uniform"}
