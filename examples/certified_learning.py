"""The AC-SA paper's learning models, each trained until its certificate closes.

Each optimum is then checked against scikit-learn or CVXPY (pip install cvxpy). TensorBoard shows
certificate/lower, certificate/upper and certificate/gap for each model. The data are scikit-learn's
diabetes, breast cancer and wine sets.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import torch
from sklearn import datasets, linear_model, svm
from sklearn.preprocessing import scale

import torch_bilevel as tb


class Model(NamedTuple):
    shape: tuple[int, ...]
    loss: Callable
    options: dict
    reference: object  # the peer's solution


def regression():
    a, b = map(scale, datasets.load_diabetes(return_X_y=True))
    rows, targets = torch.tensor(a), torch.tensor(b)
    return a, b, lambda x: (rows @ x - targets).square().mean() / 2


def ridge():
    a, b, loss = regression()
    peer = linear_model.Ridge(0.1 * len(b), fit_intercept=False).fit(a, b)
    return Model((10,), loss, {"regularizer": tb.L2(0.1)}, peer.coef_)


def elastic_net():
    a, b, loss = regression()
    peer = linear_model.ElasticNet(0.1, l1_ratio=0.3, fit_intercept=False, tol=1e-12).fit(a, b)
    return Model((10,), loss, {"regularizer": tb.ElasticNet(0.03, 0.07)}, peer.coef_)


def lasso():
    a, b, loss = regression()
    x = cp.Variable(10)
    cp.Problem(cp.Minimize(cp.sum_squares(a @ x - b)), [cp.norm1(x) <= 0.8]).solve(cp.CLARABEL)
    return Model((10,), loss, {"constraint": tb.L1Ball(0.8)}, x.value)


def support_vector_machine():
    """The hinge is not smooth, so L = 0, and the L2 term goes in the loss to supply μ."""
    a, labels = datasets.load_breast_cancer(return_X_y=True)
    margins, mu = torch.tensor(scale(a) * (2 * labels - 1)[:, None]), 0.05
    peer = svm.LinearSVC(loss="hinge", C=1 / (mu * len(a)), fit_intercept=False, tol=1e-8)
    peer.set_params(max_iter=100_000, random_state=0).fit(scale(a), labels)

    def loss(x):
        return (1 - margins @ x).relu().mean() + mu / 2 * x.square().sum()

    return Model((30,), loss, {"lr": math.inf, "strong_convexity": mu}, peer.coef_[0])


def metric_learning():
    """A metric under which wines of one cultivar are at distance 0, and others at distance 1."""
    a, labels = datasets.load_wine(return_X_y=True)
    first, second = torch.randint(len(a), (2, 400), generator=torch.Generator().manual_seed(0))
    gaps, apart = scale(a)[first] - scale(a)[second], 1.0 * (labels[first] != labels[second])
    metric = cp.Variable((13, 13), PSD=True)
    misfit = cp.sum(cp.multiply(gaps @ metric, gaps), axis=1) - apart
    cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [cp.trace(metric) <= 0.1]).solve(cp.CLARABEL)
    pairs, targets = torch.tensor(gaps), torch.tensor(apart)

    def loss(x):
        return ((pairs @ x * pairs).sum(1) - targets).square().mean()

    return Model((13, 13), loss, {"constraint": tb.Spectrahedron(0.1)}, metric.value)


def certify(model, tolerance, logdir):
    """Return the steps taken, the certificate, and the objective at our answer and the peer's."""
    x = torch.zeros(model.shape, dtype=torch.float64, requires_grad=True)
    lr = 0.5 / tb.estimate_smoothness(lambda: model.loss(x), [x])
    opt = tb.ACSA([x], **{"lr": lr, **model.options}, certify=True)
    with tb.TensorBoardLogger(opt, logdir):
        while opt.certificate().gap > tolerance:
            opt.step(lambda: model.loss(x))
    opt.eval()
    penalty = model.options.get("regularizer", lambda _: 0)
    points = x.detach(), torch.tensor(model.reference)
    values = (float(model.loss(point) + penalty(point)) for point in points)
    return opt.param_groups[0]["step"], opt.certificate(), *values


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tolerance", type=float, default=1e-4)
    parser.add_argument("--out", type=Path, default=Path("runs/certified_learning"))
    args = parser.parse_args(argv)

    print(
        "| Model | Steps | Lower | Peer's optimum | Our answer | Upper |\n|---|---|---|---|---|---|"
    )
    results = {}
    for build in (ridge, support_vector_machine, elastic_net, lasso, metric_learning):
        name = build.__name__
        steps, bounds, ours, peers = certify(build(), args.tolerance, args.out / name)
        results[name] = bounds, ours, peers
        values = " | ".join(f"{v:.6f}" for v in (bounds.lower, peers, ours, bounds.upper))
        print(f"| {name.replace('_', ' ')} | {steps} | {values} |", flush=True)
    print(f"\nCurves: tensorboard --logdir {args.out}")
    return results


if __name__ == "__main__":
    main()
