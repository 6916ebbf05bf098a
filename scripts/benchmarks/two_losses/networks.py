"""Small networks that each have two losses, and the one loop that trains them all.

A network's ``forward`` takes row numbers and returns ``(f, h)``. Its ``weights`` are two weights of
``h`` at which the losses really trade against each other.
"""

import math
from functools import cache
from itertools import pairwise

import torch
from sklearn.datasets import load_diabetes, load_digits
from torch import nn
from torch.nn import functional as F

from scripts.benchmarks.sparse_networks.tasks import FASHION_MEAN, FASHION_STD, fashion

STEPS, BATCH, WARM_UP = 1200, 64, 30
IMAGES, PIXELS = 12_000, 14 * 14


@cache
def clothes(folder):
    """Some of Fashion-MNIST at half its resolution, as rows of pixels in [0, 1], and the labels."""
    images, labels = (each[:IMAGES] for each in fashion(folder, "train"))
    return F.avg_pool2d(images * FASHION_STD + FASHION_MEAN, 2).flatten(1), labels


def digits():
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels).float() / 16, torch.tensor(labels)


def perceptron(*widths, activation=nn.ReLU):
    layers = nn.Sequential()
    for fan_in, fan_out in pairwise(widths):
        layers.extend([nn.Linear(fan_in, fan_out), activation()])
    return layers[:-1]


def trained_classifier(x, y, hidden=48):
    model = perceptron(x.shape[1], hidden, 10)
    opt = torch.optim.Adam(model.parameters(), 1e-2, fused=True)
    for rows in torch.randint(len(x), (300, BATCH)):
        opt.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        opt.step()
    return model


class Network(nn.Module):
    lr = 5e-3
    weights: tuple[float, float]
    x: torch.Tensor


# The networks that the feedback was developed on.


class Vae(Network):
    """A variational autoencoder's reconstruction error, and its KL term."""

    weights = 3e-4, 3e-3

    def __init__(self, folder):
        super().__init__()
        self.x, _ = clothes(folder)
        self.encoder, self.decoder = perceptron(PIXELS, 64, 24), perceptron(12, 64, PIXELS)

    def forward(self, rows):
        x = self.x[rows]
        centre, log_variance = self.encoder(x).chunk(2, dim=1)
        code = centre + torch.randn_like(centre) * torch.exp(log_variance / 2)
        kl = 0.5 * (centre.square() + log_variance.expm1() - log_variance).sum(1)
        return F.mse_loss(self.decoder(code).sigmoid(), x), kl.mean()


class Forgetting(Network):
    """The loss on five new classes, and the drift of the outputs on five old ones."""

    weights = 0.03, 0.3

    def __init__(self, folder):
        super().__init__()
        x, y = clothes(folder)
        old, new = (torch.where(y % 2 == parity)[0][:5800] for parity in (0, 1))
        self.model = trained_classifier(x[old], y[old])
        self.x, self.y, self.old = x[new], y[new], x[old]
        self.before = self.model(self.old).detach()

    def forward(self, rows):
        drift = F.mse_loss(self.model(self.old[rows]), self.before[rows])
        return F.cross_entropy(self.model(self.x[rows]), self.y[rows]), drift


class NearStart(Network):
    """The loss on images turned upside down, and the distance from the pretrained weights."""

    weights = 1e-3, 1e-2

    def __init__(self, folder):
        super().__init__()
        x, self.y = clothes(folder)
        self.model, self.x = trained_classifier(x, self.y), x.flip(1)
        self.start = nn.utils.parameters_to_vector(self.parameters()).detach()

    def forward(self, rows):
        moved = nn.utils.parameters_to_vector(self.parameters()) - self.start
        return F.cross_entropy(self.model(self.x[rows]), self.y[rows]), moved @ moved


class Parity(Network):
    """A classifier's loss, and the gap between its answers for bright and for dark images."""

    weights = 10, 30

    def __init__(self, folder):
        super().__init__()
        self.x, self.y = clothes(folder)
        brightness = self.x.mean(1, keepdim=True)
        self.side = torch.where(brightness > brightness.median(), 1.0, -1.0)
        self.model = perceptron(PIXELS, 48, 10)

    def forward(self, rows):
        logits = self.model(self.x[rows])
        # The product of two halves' gaps has no bias, and is often negative.
        first, second = (half.mean(0) for half in (logits.softmax(1) * self.side[rows]).chunk(2))
        return F.cross_entropy(logits, self.y[rows]), first @ second


class SparseCode(Network):
    """A sparse autoencoder's error, and the L1 norm of its code."""

    lr, weights = 3e-3, (3e-4, 3e-3)

    def __init__(self, folder):
        super().__init__()
        self.x, _ = clothes(folder)
        self.encoder, self.decoder = nn.Linear(PIXELS, 96), nn.Linear(96, PIXELS)

    def forward(self, rows):
        x = self.x[rows]
        code = F.relu(self.encoder(x - 0.3))
        return F.mse_loss(self.decoder(code), x), code.mean(0) @ self.decoder.weight.norm(dim=0)


class SmoothFit(Network):
    """A curve's error on noisy points, and its bending."""

    lr, weights = 1e-2, (3e-3, 1e-2)

    def __init__(self, _):
        super().__init__()
        self.x = torch.empty(2000, 1).uniform_(-3, 3)
        self.y = self.x * torch.sin(2 * self.x) + 0.3 * torch.randn(2000, 1)
        self.model = perceptron(1, 32, 32, 1, activation=nn.Tanh)

    def forward(self, rows):
        value, _, bend = derivatives(self.model, self.x[rows], 0.1)
        return F.mse_loss(value, self.y[rows]), bend.square().mean()


def derivatives(curve, t, spacing):
    """A curve's value, slope and second derivative, by central differences."""
    before, value, after = curve(t + spacing * torch.tensor([-1.0, 0, 1]).view(3, 1, 1))
    return value, (after - before) / (2 * spacing), (before + after - 2 * value) / spacing**2


class Fairness(Network):
    """The error on diabetes progression, in its raw units, and the gap between the predictions for
    older and for younger patients. Every batch is the whole table."""

    lr, weights = 1e-2, (0.3, 3)

    def __init__(self, _):
        super().__init__()
        x, y = (torch.tensor(each).float() for each in load_diabetes(return_X_y=True))
        self.x, self.y, self.older = x / x.std(0), y, x[:, 0] > 0
        self.model = perceptron(10, 16, 1)

    def forward(self, _):
        guess = self.model(self.x).flatten()
        gap = guess[self.older].mean() - guess[~self.older].mean()
        return F.mse_loss(guess, self.y), gap.square()


# The networks that nothing in the feedback was chosen by.


class Distillation(Network):
    """A student's loss on the labels, and its KL divergence from a teacher of few images."""

    weights = 0.5, 3

    def __init__(self, folder):
        super().__init__()
        self.x, self.y = clothes(folder)
        teacher = trained_classifier(self.x[:300], self.y[:300], hidden=96)
        self.taught = teacher(self.x).detach().softmax(1)
        self.model = perceptron(PIXELS, 32, 10)

    def forward(self, rows):
        guess = self.model(self.x[rows]).log_softmax(1)
        kl = F.kl_div(guess, self.taught[rows], reduction="batchmean")
        return F.nll_loss(guess, self.y[rows]), kl


class Pendulum(Network):
    """The error on a wide swing's noisy angles, and the residual of the law of small swings."""

    lr, weights = 1e-2, (0.3, 3)

    def __init__(self, _):
        super().__init__()
        angle, speed, angles = 2.0, 0.0, []
        for _ in range(2000):
            speed -= 0.004 * (math.sin(angle) + 0.1 * speed)
            angle += 0.004 * speed
            angles.append([angle])
        self.x = torch.linspace(-4, 4, 2000)[:, None]
        self.y = torch.tensor(angles) + 0.2 * torch.randn(2000, 1)
        self.model = perceptron(1, 32, 32, 1, activation=nn.Tanh)

    def forward(self, rows):
        angle, speed, acceleration = derivatives(self.model, self.x[rows], 0.1)
        residual = acceleration + 0.1 * speed + angle
        return F.mse_loss(angle, self.y[rows]), residual.square().mean()


class Consistency(Network):
    """A convolutional network's loss on digits, and the change of its logits under noise."""

    weights = 0.1, 1

    def __init__(self, _):
        super().__init__()
        x, self.y = digits()
        self.x = x.view(-1, 1, 8, 8)
        self.model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(288, 10))

    def forward(self, rows):
        x = self.x[rows]
        clean, noisy = self.model(torch.cat([x, x + 0.3 * torch.randn_like(x)])).chunk(2)
        return F.cross_entropy(clean, self.y[rows]), F.mse_loss(noisy, clean)


class Density(Network):
    """The Gaussian log loss of an image's lower half given its upper half, which is negative, and
    the roughness of the predicted image."""

    lr, weights = 3e-3, (10, 100)

    def __init__(self, folder):
        super().__init__()
        x, _ = clothes(folder)
        self.x, self.y = (x + 0.03 * torch.randn_like(x)).chunk(2, dim=1)
        self.model = perceptron(PIXELS // 2, 48, PIXELS)

    def forward(self, rows):
        centre, log_scale = self.model(self.x[rows]).chunk(2, dim=1)
        surprise = log_scale + 0.5 * ((self.y[rows] - centre) / log_scale.exp()).square()
        return surprise.mean(), centre.view(-1, 7, 14).diff().square().mean()


DEVELOPMENT = Vae, Forgetting, NearStart, Parity, SparseCode, SmoothFit, Fairness
UNTOUCHED = Distillation, Pendulum, Consistency, Density


@cache
def built(kind, folder):
    torch.manual_seed(0)
    return kind(folder)


def train(network, contender, seed, decay=True, steps=STEPS):
    """Train a network in place, and return both losses on all of its rows.

    ``contender(network, steps)`` gives an optimizer, and a function that steps on ``f`` and ``h``.
    """
    torch.manual_seed(seed)
    opt, step = contender(network, steps)
    for k, rows in enumerate(torch.randint(len(network.x), (steps, BATCH))):
        level = (1 + math.cos(math.pi * k / steps)) / 2 if decay else 0.3
        opt.param_groups[0]["lr"] = network.lr * min(level, (k + 1) / WARM_UP)
        step(*network(rows))
    with torch.no_grad():
        return [float(each) for each in network(torch.arange(len(network.x)))]
