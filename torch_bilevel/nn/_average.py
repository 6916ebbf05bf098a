"""Keeping a running average of a model as sparse as the model."""

import torch
from torch import nn


@torch.no_grad()
def copy_zeros(model: nn.Module, average: nn.Module) -> None:
    """Zero each parameter of ``average`` wherever the model's is zero.

    Zeros change places during training, so an average of sparse weights is not sparse. After this
    it meets the model's target. Refresh its BatchNorm statistics afterwards, as for any average.

    Args:
        model: The sparse model. It is not changed.
        average: A copy of it, or a ``torch.optim.swa_utils.AveragedModel``.
    """
    own, averaged = list(model.parameters()), list(average.parameters())
    if [p.shape for p in own] != [p.shape for p in averaged]:
        raise ValueError("the average's parameters do not have the shapes of the model's")
    for p, mean in zip(own, averaged, strict=True):
        mean.masked_fill_((p == 0).to(mean.device), 0)
