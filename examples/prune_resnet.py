"""Remove whole filters from a ResNet, by changing only the optimizer line of a training script.

The same loop trains a small ResNet three times: with Adam, with ``IRDA`` under ``GroupL1``, and
with ``IRSMD``, whose answer is an average and so needs its BatchNorm statistics refreshed.
``GroupL1`` goes on every parameter. That matters: BatchNorm undoes any shrinking of a filter, so a
filter can go only once its BatchNorm scale has, and on a vector ``GroupL1`` is ``L1``.

The data is scikit-learn's digits, or with ``--mnist DIR`` MNIST, downloaded there if need be.
``--search`` chooses each optimizer's settings on the validation rows; the defaults are its choice
for digits. The test rows are scored once, at the end.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader, Dataset, TensorDataset, random_split
from torchvision import datasets, transforms
from torchvision.models.resnet import BasicBlock, conv1x1, conv3x3

import torch_bilevel as tb

# The one line that differs between the runs.
OPTIMIZERS = {
    "Adam": lambda params, lr: torch.optim.Adam(params, lr),
    "IRDA": lambda params, lr, outer_weight: tb.IRDA(
        params, lr, regularizer=tb.GroupL1(), outer_weight=outer_weight
    ),
    "IRSMD": lambda params, lr: tb.IRSMD(params, lr, regularizer=tb.L2(), average_power=-2.0),
}
GRIDS = {
    "Adam": {"lr": [0.001, 0.003, 0.01]},
    "IRDA": {"lr": [0.1, 0.3, 1.0], "outer_weight": [0.03, 0.1]},
    "IRSMD": {"lr": [0.3, 1.0, 3.0]},
}
CHOSEN = {"Adam": {"lr": 0.001}, "IRDA": {"lr": 1.0, "outer_weight": 0.03}, "IRSMD": {"lr": 1.0}}


class Splits(NamedTuple):
    train: Dataset
    validation: Dataset
    test: Dataset


class Result(NamedTuple):
    settings: dict[str, float]
    model: nn.Module
    accuracies: list[float]  # on the validation rows, after each epoch
    removed: list[int]


def load_data(mnist: Path | None) -> Splits:
    generator = torch.Generator().manual_seed(0)
    if mnist is None:
        digits = load_digits()
        images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
        rows = TensorDataset(images, torch.tensor(digits.target))
        return Splits(*random_split(rows, [0.6, 0.2, 0.2], generator))
    train, test = (
        datasets.MNIST(mnist, train=part, transform=transforms.ToTensor(), download=True)
        for part in (True, False)
    )
    return Splits(*random_split(train, [0.9, 0.1], generator), test)


def small_resnet(width: int) -> nn.Module:
    def halving_block(inputs: int) -> nn.Module:
        shortcut = nn.Sequential(conv1x1(inputs, 2 * inputs, 2), nn.BatchNorm2d(2 * inputs))
        return BasicBlock(inputs, 2 * inputs, stride=2, downsample=shortcut)

    return nn.Sequential(
        conv3x3(1, width),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        BasicBlock(width, width),
        halving_block(width),
        halving_block(2 * width),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(4 * width, 10),
    )


def train_epoch(model: nn.Module, optimizer: torch.optim.Optimizer, loader: DataLoader) -> None:
    model.train()
    for images, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()


@torch.no_grad()
def accuracy(model: nn.Module, rows: Dataset) -> float:
    model.eval()
    right = [model(images).argmax(1) == labels for images, labels in DataLoader(rows, 512)]
    return float(torch.cat(right).float().mean())


def zero_filters(model: nn.Module) -> torch.Tensor:
    """For each filter of each convolution, whether all its weights are exactly zero."""
    convolutions = [layer for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    return torch.cat([~layer.weight.flatten(1).any(1) for layer in convolutions])


def fit(name: str, settings: dict[str, float], data: Splits, args: argparse.Namespace) -> Result:
    torch.manual_seed(args.seed)
    model = small_resnet(args.width)
    optimizer = OPTIMIZERS[name](model.parameters(), **settings)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs)
    loader = DataLoader(data.train, batch_size=64, shuffle=True)
    averaged = name == "IRSMD"
    result = Result(settings, model, [], [])
    for _ in range(args.epochs):
        if averaged:
            optimizer.train()
        train_epoch(model, optimizer, loader)
        scheduler.step()
        if averaged:  # the running statistics are the working iterate's, not the average's
            optimizer.eval()
            update_bn(loader, model)
        result.accuracies.append(accuracy(model, data.validation))
        result.removed.append(int(zero_filters(model).sum()))
    return result


def search(name: str, data: Splits, args: argparse.Namespace) -> Result:
    """Of the runs within a point of the best validation accuracy, the one with fewest filters."""
    results = []
    for values in product(*GRIDS[name].values()):
        result = fit(name, dict(zip(GRIDS[name], values, strict=True)), data, args)
        print(
            f"{name} {result.settings}: {result.accuracies[-1]:.3f}, {result.removed[-1]} removed"
        )
        results.append(result)
    best = max(result.accuracies[-1] for result in results)
    close = [result for result in results if result.accuracies[-1] >= best - 0.01]
    return max(close, key=lambda result: (result.removed[-1], result.accuracies[-1]))


def plot(results: dict[str, Result], path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for (name, result), style in zip(results.items(), ("-", "-", "--"), strict=True):
        epochs = range(1, len(result.accuracies) + 1)
        left.plot(epochs, result.accuracies, style, label=name)
        right.plot(epochs, result.removed, style)
    left.set(xlabel="epoch", ylabel="validation accuracy")
    right.set(xlabel="epoch", ylabel=f"filters removed, of {len(zero_filters(result.model))}")
    left.legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, Result]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mnist", type=Path, metavar="DIR", help="train on MNIST, kept in DIR")
    parser.add_argument("--search", action="store_true", help="choose settings on validation rows")
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--width", type=int, default=16, help="filters in the first layer")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/prune_resnet"))
    args = parser.parse_args(argv)
    if min(args.epochs, args.width) < 1:
        parser.error("--epochs and --width must be positive")
    args.out.mkdir(parents=True, exist_ok=True)

    data = load_data(args.mnist)
    results = {
        name: search(name, data, args) if args.search else fit(name, CHOSEN[name], data, args)
        for name in OPTIMIZERS
    }
    print("| Optimizer | Settings | Validation | Test | Filters removed | Non-zero weights |")
    print("|---|---|---|---|---|---|")
    for name, (settings, model, accuracies, removed) in results.items():
        shown = ", ".join(f"{key}={value}" for key, value in settings.items())
        nonzero = sum(int(p.count_nonzero()) for p in model.parameters())
        print(
            f"| {name} | {shown} | {accuracies[-1]:.3f} | {accuracy(model, data.test):.3f} "
            f"| {removed[-1]} of {len(zero_filters(model))} | {nonzero:,} |"
        )
    plot(results, args.out / "pruning.png")
    return results


if __name__ == "__main__":
    main()
