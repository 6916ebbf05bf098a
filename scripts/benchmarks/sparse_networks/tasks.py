"""The networks and their data, and the one training loop that every contender goes through."""

import gzip
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from scripts.benchmarks._datasets import texts

WARM_UP = 0.05
CONTEXT, ALPHABET = 32, 64
FASHION_MEAN, FASHION_STD = 0.286, 0.353
HELD_OUT = 10_000  # validation rows, as many as Fashion-MNIST's test set


@cache
def fashion(folder, split):
    """Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017): images and labels of one split."""
    if folder is None:
        from torchvision.datasets import FashionMNIST

        folder = FashionMNIST("runs/data", download=True).raw_folder

    def read(kind, header):
        name = f"{'t10k' if split == 'test' else 'train'}-{kind}-ubyte.gz"
        raw = gzip.decompress((Path(folder) / name).read_bytes())
        return torch.from_numpy(np.frombuffer(raw, np.uint8, offset=header).copy())

    rows = {"train": slice(-HELD_OUT), "validation": slice(-HELD_OUT, None), "test": slice(None)}
    images = read("images-idx3", 16).view(-1, 1, 28, 28)[rows[split]]
    return (images / 255 - FASHION_MEAN) / FASHION_STD, read("labels-idx1", 8)[rows[split]].long()


@cache
def characters(folder, split):
    """Rotten Tomatoes reviews (Pang and Lee, 2005): windows of characters, and the next ones."""
    reviews = texts("rotten_tomatoes")
    cut = len(reviews.train) // 10
    part = {"train": reviews.train[cut:], "validation": reviews.train[:cut], "test": reviews.test}
    return windows(" ".join(part[split]), stride=1 if split == "train" else CONTEXT)


def windows(text, stride):
    codes = torch.tensor(list(text.upper().encode("ascii", "replace"))) - ord(" ")
    rows = codes.clamp(0, ALPHABET - 1).unfold(0, CONTEXT + 1, stride)
    return rows[:, :-1], rows[:, 1:]


def mlp(first=300, second=100):
    hidden = [nn.Linear(784, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(second, 10))


def convnet():
    def stage(inputs, outputs, stride):
        convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        return convolution, nn.BatchNorm2d(outputs), nn.ReLU()

    stages = [*stage(1, 16, 2), *stage(16, 32, 2), *stage(32, 64, 2)]
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(64 * 4 * 4, 10))


class Transformer(nn.Module):
    def __init__(self, width=64, depth=2):
        super().__init__()
        self.tokens, self.places = nn.Embedding(ALPHABET, width), nn.Embedding(CONTEXT, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, ALPHABET))

    def forward(self, codes):
        hidden = self.tokens(codes) + self.places.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden)


@dataclass(frozen=True)
class Task:
    network: Callable
    data: Callable
    sparsity: float
    lr: float  # dense AdamW's best on the validation rows, which `--only rates` measures
    steps: int
    batch: int


TASKS = {
    "convnet": Task(convnet, fashion, 0.95, lr=1e-2, steps=1500, batch=64),
    "mlp": Task(mlp, fashion, 0.98, lr=3e-3, steps=2000, batch=128),
    "transformer": Task(Transformer, characters, 0.9, lr=1e-2, steps=1500, batch=16),
}


def warm_cosine(step, steps):
    return min((step + 1) / (WARM_UP * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2


def train(task, contender, seed, folder):
    """The trained network. ``contender(model, task)`` gives its optimizer."""
    torch.manual_seed(seed)
    model = task.network()
    inputs, labels = task.data(folder, "train")
    batches = torch.randint(len(labels), (task.steps, task.batch))
    optimizer = contender(model, task)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(warm_cosine, steps=task.steps))
    for rows in batches:
        optimizer.zero_grad()
        cross_entropy(model(inputs[rows]).flatten(0, -2), labels[rows].flatten()).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model, inputs, labels):
    guesses = torch.cat([model(rows).argmax(-1) for rows in inputs.split(250)])
    return float((guesses == labels).float().mean())
