"""Find a vector whose embedding is sparse, when the embedding is seen only through samples.

This is the first application in ISAD's paper: minimise a loss subject to ``‖E[M] x‖₀ ≤ k``. Here
``E[M]`` is the principal-component embedding of scikit-learn's digits, and each sample of it is
noisy. ``x`` is an image made of ``k`` components, to be recovered from noisy pixels. The same solve
from one sample of the embedding is shown beside it.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import torch_bilevel as tb


def recover(observed, embeddings, k, steps):
    x = observed.clone().requires_grad_()
    opt = tb.ISAD([x], lr=1.0, operator=embeddings, constraint=tb.TopK(k))
    history = []
    for _ in range(steps):
        opt.step(lambda: (x - observed).square().sum() / 2)
        history.append(opt.diagnostics())
    return x.detach(), opt.y, history


def plot(images, errors, code, y, history, path):
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1.3])
    limit = float(images["planted"].abs().max())
    for axes, (name, image) in zip(top.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image.reshape(8, 8), cmap="RdBu", vmin=-limit, vmax=limit)
        axes.set_title(f"{name}, {errors[name]:.0%} off" if name in errors else name, fontsize=11)
        axes.set_axis_off()
    entries, curves = bottom.subplots(1, 2)
    entries.stem(code, basefmt="none", label="planted")
    entries.plot(y, "x", color="C1", markersize=5, label="opt.y")
    entries.set(xlabel="principal component", title="The embedded vector")
    entries.legend()
    for name in ("subgradient", "gradient", "feasibility"):
        values = [report[f"residual/{name}"] for report in history[1:]]  # one starts at 0
        curves.loglog(range(2, len(history) + 1), values, label=name, linewidth=1)
    curves.set(xlabel="step", title="Residuals")
    curves.legend()
    figure.savefig(path)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--k", type=int, default=4, help="how many components the image has")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--noise", type=float, default=0.05, help="in each sampled entry")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse_embedding"))
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)

    embedding = torch.tensor(PCA().fit(load_digits().data).components_, dtype=torch.float32)
    code = torch.zeros(64)
    code[torch.randperm(32)[: args.k]] = torch.randn(args.k).sign() * (1 + torch.rand(args.k))
    planted = embedding.T @ code
    observed = planted + 0.15 * torch.randn(64)

    def sample():
        return embedding + args.noise * torch.randn_like(embedding)

    from_one, _, _ = recover(observed, sample(), args.k, args.steps)
    x, y, history = recover(observed, sample, args.k, args.steps)
    samples = int(history[-1]["operator/samples"])
    images = {"observed": observed, "one sample": from_one, f"{samples} samples": x}
    errors = {
        name: float((each - planted).norm() / planted.norm()) for name, each in images.items()
    }
    supports = {
        "planted": code.nonzero().flatten().tolist(),
        "found": y.nonzero().flatten().tolist(),
    }
    for name, error in errors.items():
        print(f"{name:>12}: {error:.1%} from the planted image")
    for name, support in supports.items():
        print(f"{name:>12}: components {support}")

    args.out.mkdir(parents=True, exist_ok=True)
    plot(
        {"planted": planted, **images}, errors, code, y, history, args.out / "sparse_embedding.png"
    )
    print(f"wrote {args.out / 'sparse_embedding.png'}")
    return errors, supports


if __name__ == "__main__":
    main()
