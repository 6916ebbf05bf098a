"""The ways to train on two losses. Each gives an optimizer, and a function that steps on them."""

import cooper
import torch

import torch_bilevel as tb


def weighted(network, steps, weight, fused=True):
    """AdamW on ``f + weight · h``."""
    opt = torch.optim.AdamW(network.parameters(), network.lr, weight_decay=0, fused=fused)

    def step(f, h):
        opt.zero_grad()
        (f + weight * h).backward()
        opt.step()

    return opt, step


def budgeted(network, steps, max_loss, scale=1.0):
    """IRAdamW within a budget, with ``h`` in other units."""
    opt = tb.IRAdamW(network, network.lr, weight_decay=0, max_loss=max_loss, total_steps=steps)

    def step(f, h):
        opt.zero_grad()
        opt.combine(f, scale * h).backward()
        opt.step()

    return opt, step


class Constrained(cooper.ConstrainedMinimizationProblem):
    def __init__(self, max_loss):
        super().__init__()
        self.max_loss = max_loss
        self.budget = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=1),
        )

    def compute_cmp_state(self, f, h):
        excess = cooper.ConstraintState(violation=(f - self.max_loss).view(1))
        return cooper.CMPState(loss=h, observed_constraints={self.budget: excess})


def lagrangian(network, steps, max_loss, dual_rate):
    """Cooper: AdamW on the Lagrangian, and gradient ascent on its multiplier."""
    problem = Constrained(max_loss)
    opt = torch.optim.AdamW(network.parameters(), network.lr, weight_decay=0, fused=True)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    both = cooper.optim.SimultaneousOptimizer(problem, opt, dual)
    return opt, lambda f, h: both.roll({"f": f, "h": h})
