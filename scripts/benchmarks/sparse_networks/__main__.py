"""IRAdamW beside magnitude pruning: python -m scripts.benchmarks.sparse_networks

Each run's result is kept in ``--results``, and a run that is there is not repeated.
"""

import argparse
import json
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean

import torch_bilevel as tb
from scripts.benchmarks._common import environment, markdown_table
from scripts.benchmarks.sparse_networks import baselines, smaller
from scripts.benchmarks.sparse_networks.baselines import adamw
from scripts.benchmarks.sparse_networks.tasks import TASKS, accuracy, train

RATES = (1e-3, 3e-3, 1e-2, 3e-2)
TUNING_SEED = 100
FLOPS = (0.7, 0.5, 0.3)


def pruning(model, task):
    hook = baselines.GradualPruning(model.parameters(), task.steps, task.sparsity)
    return adamw(model.parameters(), task.lr, hook)


def two_of_four(model, task):
    return adamw(model.parameters(), task.lr, baselines.TwoOfFour(model.parameters(), task.steps))


def ours(model, task, **options):
    options = {"sparsity": task.sparsity, "total_steps": task.steps, **options}
    return tb.IRAdamW(model.parameters(), task.lr, **options)


CONTENDERS = {
    "dense": lambda model, task: adamw(model.parameters(), task.lr),
    "pruning": pruning,
    "IRAdamW": ours,
    "density_power=0": partial(ours, density_power=0.0),
    "2:4 mask": two_of_four,
    "2:4 IRAdamW": partial(ours, pattern="2:4", sparsity=0.0),
}


def remembered(args, name, run):
    path = args.results / f"{name.replace(':', 'of').replace(' ', '-')}.json"
    if not path.exists():
        path.write_text(json.dumps(run()))
    return json.loads(path.read_text())


def score(task, contender, seed, folder, split="test"):
    model = train(task, CONTENDERS[contender], seed, folder)
    weights = [p for p in model.parameters() if p.dim() > 1]
    zeros = sum(int((w == 0).sum()) for w in weights) / sum(w.numel() for w in weights)
    return {"accuracy": accuracy(model, *task.data(folder, split)), "zeros": zeros}


def mean_accuracy(args, name, run):
    runs = [remembered(args, f"{name} {seed}", partial(run, seed)) for seed in range(args.seeds)]
    return mean(each["accuracy"] for each in runs)


def compare(args, tasks, contenders):
    return {
        name: [
            mean_accuracy(
                args, f"{name} {each} {task.lr}", partial(score, task, each, folder=args.fashion)
            )
            for each in contenders
        ]
        for name, task in tasks.items()
    }


def table(header, results, with_ratio=False):
    rows = [[name, *(f"{value:.4f}" for value in values)] for name, values in results.items()]
    if with_ratio:
        header = [*header, "Loss ÷ pruning's"]
        for row, (dense, pruned, own, *_) in zip(rows, results.values(), strict=True):
            row.append(f"{(dense - own) / (dense - pruned):.2f}")
    return markdown_table(["Network", *header], rows)


def rates(args):
    """Dense AdamW on the validation rows, which is how each network's lr was chosen."""

    def validate(name, lr):
        run = partial(score, replace(TASKS[name], lr=lr), "dense", TUNING_SEED, args.fashion)
        return remembered(args, f"{name} rate {lr}", partial(run, "validation"))["accuracy"]

    return table(RATES, {name: [validate(name, lr) for lr in RATES] for name in TASKS})


def shares(args):
    contenders = ["dense", "pruning", "IRAdamW", "density_power=0"]
    return table(contenders, compare(args, TASKS, contenders), with_ratio=True)


def patterns(args):
    contenders = ["dense", "2:4 mask", "2:4 IRAdamW"]
    return table(contenders, compare(args, TASKS, contenders))


def cut_to(args, networks, shares):
    """Means over the seeds, but the slowest of their times."""
    rows = []
    for name in networks:
        for contender, flops in [("dense", 1), *product(list(smaller.CONTENDERS)[1:], shares)]:
            run = partial(smaller.run, name, contender, flops, args=args)
            seeds = range(1 if contender == "dense" else args.seeds)
            runs = [
                remembered(args, f"{name} {contender} {flops} {s}", partial(run, s)) for s in seeds
            ]
            accuracies, left, times, sizes = (
                [each[key] for each in runs] for key in ("accuracy", "flops", "time", "megabytes")
            )
            accuracy = f"{mean(accuracies):.3f} ({min(accuracies):.3f} to {max(accuracies):.3f})"
            figures = f"{mean(left):.3f}", accuracy, f"{max(times):.2f}", f"{mean(sizes):.1f}"
            rows.append([name, contender, *figures])
    return markdown_table(["Network", "", "Multiply-adds", "Accuracy", "Time", "File, MB"], rows)


def channels(args):
    return cut_to(args, ["ResNet-18", "MobileNetV2"], FLOPS)


def heads(args):
    return cut_to(args, ["MiniLM"], [0.4]) if args.data else "MiniLM is left out without --data."


def pretrained(args):
    if args.data is None:
        return "Fine-tuning is left out without --data."
    from scripts.benchmarks.sparse_networks import fine_tuning

    results = [
        mean_accuracy(args, f"minilm {name}", partial(fine_tuning.run, name, folder=args.data))
        for name in fine_tuning.CONTENDERS
    ]
    return table(fine_tuning.CONTENDERS, {"MiniLM": results}, with_ratio=True)


def main(argv=None):
    parts = [rates, shares, patterns, channels, heads, pretrained]
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--fashion", type=Path, help="Fashion-MNIST's .gz files; or they download")
    parser.add_argument("--data", type=Path, help="the folder of banking77-{train,test}.jsonl.gz")
    parser.add_argument("--results", type=Path, default=Path("runs/sparse_networks"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--bfloat16", action="store_true", help="autocast for --only heads")
    args = parser.parse_args(argv)
    args.results.mkdir(parents=True, exist_ok=True)
    print(environment("torch"), end="\n\n")
    for name in [args.only] if args.only else parts:
        print(parts[name](args), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
