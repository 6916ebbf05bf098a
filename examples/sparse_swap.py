"""Change one line of a torchvision loop, and the network ends as sparse as you asked.

It trains a perceptron on Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017) at several shares of zeros,
with ``IRAdamW`` and with AdamW under gradual magnitude pruning, and plots their accuracy.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.utils import prune
from torchvision import datasets, ops

import torch_bilevel as tb

LR, BATCH = 3e-3, 128
PRUNING_STARTS, PRUNING_ENDS, CUTS = 0.1, 0.7, 40


def load_data(folder: Path) -> list[tuple[torch.Tensor, torch.Tensor]]:
    splits = (datasets.FashionMNIST(folder, train=part, download=True) for part in (True, False))
    return [(split.data.flatten(1) / 127.5 - 1, split.targets) for split in splits]


def prune_if_due(layers: list[nn.Linear], sparsity: float, step: int, steps: int) -> None:
    """The baseline: one global magnitude mask from ``torch.nn.utils.prune``, on a cubic ramp."""
    due = torch.linspace(PRUNING_STARTS * steps, PRUNING_ENDS * steps, CUTS + 1)[1:].int()
    if step in due:
        share = sparsity * (1 - (1 - int((due <= step).sum()) / CUTS) ** 3)
        size = sum(layer.weight.numel() for layer in layers)
        more = round(share * size) - sum(int((layer.weight == 0).sum()) for layer in layers)
        weights = [(layer, "weight") for layer in layers]
        prune.global_unstructured(weights, prune.L1Unstructured, amount=max(more, 0))


def fit(method: str, sparsity: float, data: list, args: argparse.Namespace) -> tuple[float, float]:
    """Test accuracy, and the share of zeros that the model really has."""
    (images, labels), (test_images, test_labels) = data
    torch.manual_seed(args.seed)
    model = ops.MLP(images.shape[1], [128, 64, 10])
    layers = [layer for layer in model if isinstance(layer, nn.Linear)]
    if method == "IRAdamW":
        optimizer = tb.IRAdamW(model, LR, sparsity=sparsity, total_steps=args.steps)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), LR)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for step, rows in enumerate(torch.randint(len(labels), (args.steps, BATCH))):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
        if method == "Gradual pruning":
            prune_if_due(layers, sparsity, step, args.steps)
    right = model(test_images).argmax(1) == test_labels
    zeros = torch.cat([layer.weight.flatten() == 0 for layer in layers])
    return float(right.float().mean()), float(zeros.float().mean())


def plot(results: dict[str, list[tuple[float, float]]], dense: float, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.axhline(dense, color="grey", linestyle=":", label="Dense AdamW")
    for method, runs in results.items():
        accuracies, shares = zip(*runs, strict=True)
        axes.plot([1 / (1 - share) for share in shares], accuracies, "o-", label=method)
    axes.set(xscale="log", xlabel="share of zeros", ylabel="test accuracy")
    axes.set_xticks([1 / (1 - share) for share in shares], [f"{share:.0%}" for share in shares])
    axes.minorticks_off()
    axes.legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, list[tuple[float, float]]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path("runs/data"), help="downloaded there")
    parser.add_argument("--sparsity", type=float, nargs="+", default=[0.8, 0.9, 0.95, 0.98, 0.99])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse_swap"))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    data = load_data(args.data)
    dense, _ = fit("AdamW", 0.0, data, args)
    print(f"Dense AdamW: accuracy {dense:.3f}")
    results = {}
    for method in ("IRAdamW", "Gradual pruning"):
        results[method] = [fit(method, share, data, args) for share in args.sparsity]
        for accuracy, zeros in results[method]:
            print(f"{method}: accuracy {accuracy:.3f} with {zeros:.1%} zeros")
    plot(results, dense, args.out / "sparse_swap.png")
    return results


if __name__ == "__main__":
    main()
