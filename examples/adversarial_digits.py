"""Adversarial training on scikit-learn's digits, as a stochastic saddle problem.

Each step finds the worst change of at most ``--radius`` to every pixel, then takes a truncated
(Polyak) step on the loss there. A network trained plainly is attacked beside it, on held-out
digits and with five times the steps that training used. Pixels lie in [0, 1], and stay there.
"""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn.functional import cross_entropy

import torch_bilevel as tb

TRAINING_ATTACK, TEST_ATTACK = 6, 30


def attacked(model, images, labels, radius, steps):
    if radius == 0:
        return images
    allowed = tb.Box((-images).clamp(min=-radius), (1 - images).clamp(max=radius))
    return images + tb.worst_perturbation(
        lambda change: cross_entropy(model(images + change), labels, reduction="none"),
        torch.zeros_like(images),
        allowed,
        steps=steps,
    )


def train(images, labels, radius, epochs):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    opt = tb.ProxLinear(model.parameters(), lr=10.0, output="uniform")

    def loss(inputs, targets):
        return cross_entropy(model(inputs), targets)

    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(32):
            worst = attacked(model, images[batch], labels[batch], radius, TRAINING_ATTACK)
            opt.step(partial(loss, worst, labels[batch]))
    opt.eval()
    return model


@torch.no_grad()
def robust_accuracy(model, images, labels, radius):
    """The share of digits that are right both as they are and under attack."""
    worst = attacked(model, images, labels, radius, TEST_ATTACK)
    right = (model(images).argmax(1) == labels) & (model(worst).argmax(1) == labels)
    return float(right.float().mean())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=float, default=0.15)
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("runs/adversarial_digits"))
    args = parser.parse_args(argv)

    pixels, digits = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(
        torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits), random_state=0
    )
    radii = [args.radius * share for share in (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5)]
    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    results = {}
    print(f"| Training | Accuracy | Under attack at {args.radius} |\n|---|---|---|")
    for name, radius in (("plain", 0.0), ("adversarial", args.radius)):
        model = train(images, labels, radius, args.epochs)
        curve = {each: robust_accuracy(model, test_images, test_labels, each) for each in radii}
        results[name] = {"clean": curve[0], "robust": curve[args.radius]}
        print(f"| {name} | {curve[0]:.3f} | {curve[args.radius]:.3f} |")
        ax.plot(list(curve), list(curve.values()), marker="o", label=f"{name} training")
    ax.set(xlabel="largest change to a pixel", ylabel="held-out accuracy", ylim=(0, 1))
    ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "adversarial_digits.png", dpi=110)
    plt.close(figure)
    return results


if __name__ == "__main__":
    main()
