"""A least-squares fit with a loss budget, whose exact answer is a ridge regression."""

import math

import torch
from scipy.optimize import brentq
from torch import nn

import torch_bilevel as tb

_random = torch.Generator().manual_seed(0)
X = torch.randn(256, 8, generator=_random) * torch.linspace(0.5, 2, 8)
Y = X @ torch.randn(8, 1, generator=_random) + 0.5 * torch.randn(256, 1, generator=_random)
ROWS = torch.cat([torch.randperm(len(X), generator=_random) for _ in range(200)]).view(-1, 64)
BUDGET = 1.0


def new_model():
    model = nn.Linear(8, 1, bias=False)
    nn.init.zeros_(model.weight)
    return model


def losses(model, rows=slice(None)):
    """``f`` on some rows, and an ``h`` that is zero at the start."""
    return (model(X[rows]) - Y[rows]).square().mean(), model.weight.square().sum()


def ridge(weight):
    x = torch.linalg.solve(X.T @ X / len(X) + weight * torch.eye(8), X.T @ Y / len(X))
    return float((X @ x - Y).square().mean()), float(x.square().sum())


def least_h(max_loss):
    return ridge(brentq(lambda weight: ridge(weight)[0] - max_loss, 0, 1e4))[1]


def by_combine(opt, model, rows):
    opt.zero_grad()
    opt.combine(*losses(model, rows)).backward()
    opt.step()


class Fit:
    def __init__(self, steps=400, step=by_combine, decay=True, model=None, **options):
        self.model, self.step, self.decay = model or new_model(), step, decay
        options = {"max_loss": BUDGET, "total_steps": steps, "weight_decay": 0, **options}
        self.opt = tb.IRAdamW(self.model.parameters(), 0.05, **options)
        self.steps = steps

    def run(self, stop=None, start=0):
        for k in range(start, self.steps if stop is None else stop):
            level = (1 + math.cos(math.pi * k / self.steps)) / 2 if self.decay else 0.3
            self.opt.param_groups[0]["lr"] = 0.05 * level
            self.step(self.opt, self.model, ROWS[k])
        return self

    @property
    def levels(self):
        return [float(each.detach()) for each in losses(self.model)]

    @property
    def weight(self):
        return self.opt.diagnostics()["schedule/outer_weight"]
