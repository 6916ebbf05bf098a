"""Small problems with a sampled operator, shared by ISAD's tests and its measured figures."""

import torch

import torch_bilevel as tb

RULES = ["bounded", "general", "fixed"]


def gaussian(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def conditioned(rows, columns, condition=2.0, seed=0):
    """A random matrix whose singular values fall from 1 to ``1/condition``."""
    left, _, right = torch.linalg.svd(gaussian(rows, columns, seed=seed), full_matrices=False)
    return left * torch.linspace(1, 1 / condition, len(right), dtype=torch.float64) @ right


def noisy(mean, noise, seed=0):
    """A function that draws samples, from a stream of its own."""
    generator = torch.Generator().manual_seed(1000 + seed)
    return lambda: mean + noise * torch.randn(mean.shape, generator=generator, dtype=mean.dtype)


def stream(mean, start=0, noise=0.02):
    """Samples from the given one on, so that a run can be resumed."""
    while True:
        yield mean + noise * gaussian(*mean.shape, seed=500 + start)
        start += 1


class Fit:
    """Least squares with curvature between 1/4 and 1, and ISAD on it."""

    def __init__(self, operator, size=10, dtype=torch.float64, seed=0, **options):
        self.design = conditioned(2 * size, size, seed=seed + 1)
        self.target = gaussian(2 * size, seed=seed + 2)
        self.x = torch.zeros(size, dtype=dtype, requires_grad=True)
        options = {"regularizer": tb.L1(0.3), **options}
        self.opt = tb.ISAD([self.x], operator=operator, **options)

    def loss(self):
        design, target = self.design.to(self.x.dtype), self.target.to(self.x.dtype)
        return (design @ self.x - target).square().sum() / 2

    def run(self, steps):
        """Return β after each step."""
        penalties = []
        for _ in range(steps):
            self.opt.step(self.loss)
            penalties.append(self.opt.param_groups[0]["splitting"][0]["beta"])
        return penalties

    def error(self, mean):
        """The relative distance from CVXPY's solution under L1."""
        import cvxpy as cp

        x, weight = cp.Variable(len(self.x)), self.opt.param_groups[0]["regularizer"].weight
        fit = cp.sum_squares(self.design.numpy() @ x - self.target.numpy()) / 2
        cp.Problem(cp.Minimize(fit + weight * cp.norm1(mean.numpy() @ x))).solve(cp.CLARABEL)
        return distance(self.x, torch.tensor(x.value))


def distance(actual, expected):
    return float((actual.detach() - expected.detach()).norm() / expected.detach().norm())


def residuals(opt):
    return [value for name, value in opt.diagnostics().items() if name.startswith("residual/")]
