"""Stochastic model-based minimisation."""

from torch_bilevel.optim.methods._model_based._prox_linear import ProxLinear as ProxLinear
from torch_bilevel.optim.methods._model_based._prox_point import ProxPoint as ProxPoint
from torch_bilevel.optim.methods._model_based._residual_losses import Huber as Huber
from torch_bilevel.optim.methods._model_based._residual_losses import Quantile as Quantile
from torch_bilevel.optim.methods._model_based._residual_losses import ResidualLoss as ResidualLoss
from torch_bilevel.optim.methods._model_based._saddle import (
    worst_perturbation as worst_perturbation,
)
from torch_bilevel.optim.methods._model_based._schedules import convex_schedule as convex_schedule
from torch_bilevel.optim.methods._model_based._schedules import (
    strongly_convex_schedule as strongly_convex_schedule,
)
from torch_bilevel.optim.methods._model_based._schedules import (
    weakly_convex_schedule as weakly_convex_schedule,
)
from torch_bilevel.optim.methods._model_based._smd import SMD as SMD
from torch_bilevel.optim.methods._model_based._stationarity import stationarity as stationarity
