"""A loss budget beside a tuned weight: python -m scripts.benchmarks.two_losses

AdamW trains each network at a fixed weight ``w``, and its final loss becomes the budget. The others
then train on another seed. Each run's result is kept in ``--results``, and is not computed again.
"""

import argparse
import copy
import json
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch.nn.functional import cross_entropy

from scripts.benchmarks._common import environment, markdown_table, median_times
from scripts.benchmarks.two_losses.contenders import budgeted, lagrangian, weighted
from scripts.benchmarks.two_losses.networks import DEVELOPMENT, UNTOUCHED, built, perceptron, train

SETS = {"development": DEVELOPMENT, "untouched": UNTOUCHED}
SCALES = {1: 1e3, 2: 1e-3}  # of h, by seed
DUAL_RATES = [10.0**power for power in range(-4, 4)]
TOLERANCE = 0.05


class Runs:
    def __init__(self, folder, path):
        self.folder, self.path = folder, path
        self.results = json.loads(path.read_text()) if path.exists() else {}

    def levels(self, kind, contender, seed, decay=True, **options):
        key = f"{kind.__name__} {contender.__name__} {seed=} {decay=} {options}"
        if key not in self.results:
            network = copy.deepcopy(built(kind, self.folder))
            self.results[key] = train(network, partial(contender, **options), seed, decay)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text(json.dumps(self.results, indent=1))
        return self.results[key]

    def excess(self, kind, w, contender, seed, decay=True, **options):
        """How far ``f`` and ``f + w h`` end over the tuned run's, as shares of their sizes."""
        budget, tuned_h = self.levels(kind, weighted, 0, decay, weight=w)
        options |= {"weight": w} if contender is weighted else {"max_loss": budget}
        f, h = self.levels(kind, contender, seed, decay, **options)
        pairs = (f, budget), (f + w * h, budget + w * tuned_h)
        return [(ours - tuned) / abs(tuned) if ours == ours else torch.inf for ours, tuned in pairs]


def cases(kinds):
    return [(kind, w) for kind in kinds for w in kind.weights]


def summary(excesses):
    close = sum(max(each) <= TOLERANCE for each in excesses)
    return f"{close} of {len(excesses)}, {median(each[1] for each in excesses):+.1%}"


def accuracy(runs):
    def ours(case, decay=True, seeds=SCALES):
        return [runs.excess(*case, budgeted, seed, decay, scale=SCALES[seed]) for seed in seeds]

    def cooper(case, rate):
        return runs.excess(*case, lagrangian, 1, dual_rate=rate)

    def passes(rate):
        return sum(max(cooper(case, rate)) <= TOLERANCE for case in everything)

    everything = cases(DEVELOPMENT + UNTOUCHED)
    shown = [
        [kind.__name__, w, *(f"{f:+.1%}, {total:+.1%}" for f, total in ours((kind, w)))]
        for kind, w in everything
    ]
    print(markdown_table(["f, f + w h", "w", *(f"h × {s:g}" for s in SCALES.values())], shown))
    common = max(DUAL_RATES, key=passes)
    contenders = {
        "`max_loss`": ours,
        "`max_loss`, constant `lr`": partial(ours, decay=False, seeds=[1]),
        "AdamW at `w` itself": lambda case: [runs.excess(*case, weighted, 1)],
        f"Cooper, one dual rate ({common:g})": lambda case: [cooper(case, common)],
        "Cooper, each case's best rate": lambda case: [
            min((cooper(case, rate) for rate in DUAL_RATES), key=max)
        ],
    }
    columns = [*map(cases, SETS.values()), everything]
    rows = [
        [name, *(summary([each for case in column for each in run(case)]) for column in columns)]
        for name, run in contenders.items()
    ]
    print(f"\nRuns within {TOLERANCE:.0%} on both, and the median excess of f + w h\n")
    print(markdown_table(["", *SETS, "all"], rows))


def out_of_reach(runs):
    """The budget is under the loss of a run without ``h``, by half of its size."""
    rows = []
    for kind in DEVELOPMENT + UNTOUCHED:
        alone, _ = runs.levels(kind, weighted, 0, weight=0)
        f, _ = runs.levels(kind, budgeted, 0, max_loss=alone - abs(alone) / 2)
        rows.append([kind.__name__, f"{alone:.4g}", f"{f:.4g}", f"{(f - alone) / abs(alone):+.1%}"])
    print(markdown_table(["Out of reach", "Without h", "With it", "Excess"], rows))


def speed(_):
    """A whole iteration of a classifier, whose ``h`` is the size of its logits."""

    def iteration(contender, x, y):
        network = perceptron(784, 1024, 256, 10)
        network.lr = 1e-4
        _, step = contender(network, 10_000)

        def run():
            logits = network(x)
            step(cross_entropy(logits, y), logits.square().mean())

        return run

    contenders = {
        "combine": partial(budgeted, max_loss=1.0),
        "AdamW": partial(weighted, weight=0.01, fused=None),
        "fused AdamW": partial(weighted, weight=0.01),
    }
    rows = []
    for batch in (64, 256):
        x, y = torch.randn(batch, 784), torch.randint(10, (batch,))
        runs = {name: iteration(contender, x, y) for name, contender in contenders.items()}
        ours, *peers = median_times(runs, 100, clock=time.process_time).values()
        rows.append([batch, f"{1e3 * ours:.1f}", *(f"{ours / peer:.2f}" for peer in peers)])
    print(markdown_table(["Batch", "combine, ms", "over AdamW", "over fused AdamW"], rows))


def main():
    parts = {part.__name__: part for part in (accuracy, out_of_reach, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fashion", help="Fashion-MNIST's folder; without it, it is downloaded")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--results", type=Path, default=Path("runs/two_losses.json"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "the training loss ends")
    print(environment("torch", "cooper-optim"))
    runs = Runs(args.fashion, args.results)
    for name in args.only:
        print()
        parts[name](runs)


if __name__ == "__main__":
    main()
