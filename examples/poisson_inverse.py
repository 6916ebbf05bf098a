"""Deblurring from photon counts, in Burg's geometry.

The counts are b ~ Poisson(Ax), and the loss is the mean of Ax − b·log(Ax) over x > 0. Its gradient
is not Lipschitz, so no Euclidean step size is safe. But the loss is smooth relative to Burg's
entropy, with constant mean(b): under ``Burg`` the step 1/mean(b) always descends, and the iterates
stay positive with no projection. Projected gradient descent is run beside it, at several step
sizes, and all are measured against Richardson-Lucy's maximum-likelihood solution.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_bilevel as tb


def blurred_counts(size, generator):
    """A blur, a signal of three peaks on a faint background, and the counts."""
    grid = torch.linspace(0, 1, size, dtype=torch.float64)

    def bump(centre, width):
        return torch.exp(-(((grid - centre) / width) ** 2) / 2)

    blur = torch.stack([bump(centre, 0.025) for centre in torch.linspace(0, 1, 4 * size)])
    blur /= blur.sum(1, keepdim=True)
    truth = 0.05 + 400 * bump(0.25, 0.03) + 100 * bump(0.4, 0.02) + 20 * bump(0.75, 0.06)
    return blur, truth, torch.poisson(blur @ truth, generator)


def divergence(rates, counts):
    """The negative log-likelihood, shifted to be zero at a perfect fit."""
    return (rates - counts + torch.xlogy(counts, counts) - counts * rates.log()).mean()


def richardson_lucy(blur, counts, steps=5000):
    x = torch.ones(blur.shape[1], dtype=blur.dtype)
    for _ in range(steps):
        x = x * (blur.T @ (counts / (blur @ x))) / blur.sum(0)
    return x


def reconstruct(blur, counts, steps, **options):
    """The last iterate and the loss at each step. It stops early if the loss is not finite."""
    x = torch.full((blur.shape[1],), float(counts.mean()), dtype=blur.dtype, requires_grad=True)
    opt = tb.SMD([x], lr_power=0.0, **options)
    losses = []
    try:
        for _ in range(steps):
            losses.append(opt.step(lambda: divergence(blur @ x, counts)).item())
    except FloatingPointError:
        losses.append(math.inf)
    return x.detach(), losses


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("runs/poisson_inverse"))
    args = parser.parse_args(argv)

    blur, truth, counts = blurred_counts(args.size, torch.Generator().manual_seed(0))
    least = float(divergence(blur @ richardson_lucy(blur, counts), counts))
    settings = {"Burg, lr = 1/mean(b)": {"lr": 1 / float(counts.mean()), "mirror": tb.Burg()}}
    for lr in (10, 100, 1000):
        settings[f"projected, lr = {lr}"] = {"lr": lr, "constraint": tb.NonNegative()}

    figure, (curves, signals) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    signals.plot(truth, "k--", label="truth")
    results = {}
    print("| Method | Loss above the least | Relative error |\n|---|---|---|")
    for number, (name, options) in enumerate(settings.items()):
        x, losses = reconstruct(blur, counts, args.steps, **options)
        gaps, error = [loss - least for loss in losses], float((x - truth).norm() / truth.norm())
        results[name] = {"x": x, "gaps": gaps, "error": error}
        print(f"| {name} | {gaps[-1]:.3g} | {error:.3g} |")
        curves.loglog(range(1, len(gaps) + 1), gaps, f"C{number}", label=name)
        if gaps[-1] < gaps[0]:
            signals.plot(x, f"C{number}")
    curves.set(xlabel="step", ylabel="loss above the least")
    signals.set(xlabel="pixel", ylabel="intensity", yscale="symlog")
    curves.legend()
    signals.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "poisson_inverse.png", dpi=110)
    plt.close(figure)
    return results


if __name__ == "__main__":
    main()
