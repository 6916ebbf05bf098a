"""Plot test accuracy against non-zero weights: SparseClassifier's one run, and the peers' grids."""

import argparse
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from sklearn.exceptions import ConvergenceWarning

from scripts.benchmarks._common import environment, markdown_table
from scripts.benchmarks._datasets import Split, features
from scripts.benchmarks._peers import PEERS, outcome
from torch_bilevel.linear import SparseClassifier

Points = list[tuple[float, int]]
_TITLES = {"imdb": "IMDB", "rotten_tomatoes": "Rotten Tomatoes"}


def _our_run(data: Split) -> tuple[Points, Points]:
    """Some epochs of the default fit, and the one it chose. The same seed replays the same run."""
    X, y = data.train, data.train_labels
    model = SparseClassifier(random_state=0).fit(X, y)
    replay = SparseClassifier(early_stopping=False, strength=model.strength_, random_state=0)
    epochs = sorted({model.best_epoch_, *np.geomspace(1, model.n_iter_, 10).round().astype(int)})
    path = [outcome(replay.set_params(epochs=count).fit(X, y), data) for count in epochs]
    return path, [outcome(model, data)]


def _capped(data: Split) -> Points:
    models = [SparseClassifier(max_nonzero=limit, random_state=0) for limit in (250, 500, 1000)]
    return [outcome(model.fit(data.train, data.train_labels), data) for model in models]


def _grids(data: Split, names: Sequence[str]) -> dict[str, Points]:
    grids = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            peer = PEERS[name](Path(folder))
            rows = peer.prepare(data.train, data.train_labels)
            grids[peer.label] = [outcome(peer.fit(rows, penalty), data) for penalty in peer.grid]
    return grids


def _draw(
    title: str, path: Points, chosen: Points, capped: Points, grids: dict[str, Points]
) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()

    def plot(points: Points, style: str, label: str, **look: object) -> None:
        accuracy, nonzero = zip(*points, strict=True)
        axes.plot(nonzero, accuracy, style, label=label.replace("`", ""), **look)

    plot(path, "-", "SparseClassifier: the epochs of one run", color="C3", linewidth=2.5, zorder=3)
    plot(chosen, "*", "the epoch it chose", color="C3", markersize=16, mec="white", zorder=4)
    plot(capped, "P", "with max_nonzero: one fit each", color="C3", markersize=7, zorder=4)
    for (label, points), look in zip(grids.items(), ("oC0", "sC2", "^C4", "DC7"), strict=False):
        plot(points, f"{look}:", f"{label}: {len(points)} fits", markersize=5, linewidth=1)
    best = max(accuracy for points in (path, *grids.values()) for accuracy, _ in points)
    axes.set(xscale="log", xlabel="non-zero weights", ylabel="test accuracy", title=title)
    axes.set(xlim=(200, None), ylim=(best - 0.06, best + 0.004))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right", fontsize=9)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images/path.png"))
    parser.add_argument("--set", choices=_TITLES, default="imdb")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", ConvergenceWarning)

    data = features(args.set)
    path, chosen = _our_run(data)
    capped, grids = _capped(data), _grids(data, args.peers)
    title = f"{_TITLES[args.set]}, {len(data.train_labels):,} training reviews"
    args.out.parent.mkdir(parents=True, exist_ok=True)
    _draw(title, path, chosen, capped, grids).savefig(args.out, dpi=130)

    curves = {"`SparseClassifier`, by epoch": path, "its choice": chosen}
    curves |= {"with `max_nonzero`": capped, **grids}
    rows = [[name, ", ".join(f"{a:.4f} / {n:,}" for a, n in line)] for name, line in curves.items()]
    print(markdown_table(["Model", "Test accuracy / weights"], rows), end="\n\n")
    print(environment(*dict.fromkeys(["numba", *(PEERS[name].package for name in args.peers)])))


if __name__ == "__main__":
    main()
