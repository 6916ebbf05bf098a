"""The cost of a step, beside torch.optim's: python -m scripts.benchmarks.step_speed"""

import argparse
import itertools
import time
import warnings
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as logistic
from torch.utils.data import DataLoader, Dataset

import torch_bilevel as tb
from scripts.benchmarks._common import environment, markdown_table, median_times


def age(opt):
    """Make it late in the run, where an average costs the most."""
    for state in opt.state.values():
        state.update({key: 1000 for key in ("weight_sum", "count") if key in state})


ENDED = {"total_steps": 1}
STEPPERS = {
    "AdamW(fused=True)": partial(torch.optim.AdamW, fused=True),
    "AdamW(foreach=True)": partial(torch.optim.AdamW, foreach=True),
    "IRAdamW": tb.IRAdamW,
    "sparsity=0.9": partial(tb.IRAdamW, sparsity=0.9, **ENDED),
    "sparsity=0.9, as the ramp starts": partial(tb.IRAdamW, sparsity=0.9, total_steps=500),
    'pattern="2:4"': partial(tb.IRAdamW, pattern="2:4", **ENDED),
    'pattern="channels"': partial(tb.IRAdamW, pattern="channels", sparsity=0.5, **ENDED),
    "AutoIR": partial(tb.AutoIR, regularizer=tb.ElasticNet()),
    **{
        method.__name__: partial(method, lr=1e-3, regularizer=tb.ElasticNet(), outer_weight=1e-3)
        for method in (tb.IRSMD, tb.IRDA, tb.ACSA)
    },
}


def perceptron(*widths):
    return nn.Sequential(*(nn.Linear(*pair) for pair in itertools.pairwise(widths)))


def stepper(name, model, device):
    """A call that takes one step with fixed gradients, and returns once the device has done it."""
    params = list(model.to(device).parameters())
    for p in params:
        p.grad = 1e-3 * torch.randn_like(p)
    opt = STEPPERS[name](params)
    opt.step()
    age(opt)

    def step():
        opt.step()
        if device != "cpu":
            torch.get_device_module(device).synchronize()

    return step


def timed(contenders, args):
    """On the CPU, seconds on one thread, which other processes cannot add to."""
    clock = time.process_time if args.device == "cpu" else time.perf_counter
    return median_times(contenders, 3 * args.repeats, clock=clock)


def steps(args):
    """`step()` alone, on ResNet-18's 11.7 million parameters and on a perceptron's 109,000."""
    from torchvision.models import resnet18

    rows = {name: [name] for name in STEPPERS}
    for build in (resnet18, partial(perceptron, 784, 128, 64, 10)):
        times = timed({name: stepper(name, build(), args.device) for name in STEPPERS}, args)
        fused, foreach, *_ = times.values()
        for name, t in times.items():
            rows[name] += [f"{1e3 * t:.2f}", f"{t / fused:.2f}", f"{t / foreach:.2f}"]
    ratios = ["× fused", "× foreach"]
    return markdown_table(["", "ResNet-18, ms", *ratios, "Perceptron, ms", *ratios], rows.values())


def growth(args):
    """The cost of ten times as many layers, each of 64 × 64."""
    rows = []
    for name in ("AdamW(foreach=True)", "sparsity=0.9", 'pattern="2:4"', 'pattern="channels"'):
        few, many = (stepper(name, perceptron(*[64] * (1 + n)), args.device) for n in (40, 400))
        times = timed({"few": few, "many": many}, args)
        rows.append([name, f"{times['many'] / times['few']:.1f}"])
    return markdown_table(["", "400 layers ÷ 40"], rows)


def two_closure_steps(args, steps=500):
    """A whole iteration on 100 parameters, where overhead is everything."""
    a, b = torch.randn(20, 100) / 10, torch.randn(20)

    def loop(method):
        x = torch.zeros(100, requires_grad=True)
        opt = method([x], lr=0.01)

        def inner():
            return (a @ x - b).square().mean()

        def outer():
            return x.abs().sum()

        def two_closures():
            for _ in range(steps):
                opt.step(inner, outer)

        def summed_loss():
            for _ in range(steps):
                opt.zero_grad()
                (inner() + 1e-3 * outer()).backward()
                opt.step()

        return summed_loss if method is torch.optim.SGD else two_closures

    methods = (torch.optim.SGD, tb.IRSMD, tb.IRDA, tb.ACSA)
    times = timed({method.__name__: loop(method) for method in methods}, args)
    rows = [
        [name, f"{1e6 * t / steps:.0f}", f"{t / times['SGD']:.2f}"] for name, t in times.items()
    ]
    return markdown_table(["Two closures, 100 parameters", "µs", "× SGD on the sum"], rows)


def documents(features, rows=6400, words=200):
    """Unit rows of Zipf-distributed words, hashed over the features, with about 140 in each."""
    rng = np.random.default_rng(0)
    ranks = (2**16) ** rng.random(rows * words)
    columns = ranks.astype(np.int64) * 2654435761 % features
    x = sparse.csr_array(
        (np.ones(len(columns), np.float32), columns, np.arange(rows + 1) * words), (rows, features)
    )
    x.sum_duplicates()
    x.data[:] = (x.nnz / rows) ** -0.5
    return x, (x @ rng.normal(size=features) > 0).astype(np.float32)


class Bags(Dataset):
    """The peer's data, in the form that costs `nn.EmbeddingBag` least."""

    def __init__(self, x, y):
        self.columns, self.values = (np.split(each, x.indptr[1:-1]) for each in (x.indices, x.data))
        self.y = y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return self.columns[index], self.values[index], self.y[index]

    @staticmethod
    def collate(examples):
        columns, values, labels = zip(*examples, strict=True)
        offsets = np.cumsum([0, *map(len, columns[:-1])])
        arrays = np.concatenate(columns, dtype=np.int64), offsets, np.concatenate(values)
        return [torch.from_numpy(each) for each in arrays], torch.from_numpy(np.array(labels))


def lazy_loop(x, y):
    model = tb.SparseLinear(x.shape[1], 1)
    groups = [{"params": [model.weight], "regularizer": tb.ElasticNet()}, {"params": [model.bias]}]
    opt = tb.IRDA(groups, lr=1.0, outer_weight=1e-4)
    opt.enable_lazy(model)
    loader = DataLoader(tb.SparseDataset(x, y), 64, shuffle=True, collate_fn=tb.sparse_collate)
    return partial(train, loader, opt, lambda rows, labels: logistic(model(rows)[:, 0], labels))


def bag_loop(x, y, l1=0.0):
    bag, bias = (
        nn.EmbeddingBag(x.shape[1], 1, mode="sum", sparse=not l1),
        nn.Parameter(torch.zeros(1)),
    )
    nn.init.zeros_(bag.weight)

    def loss(rows, labels):
        fit = logistic(bag(*rows)[:, 0] + bias, labels)
        return fit + l1 * bag.weight.abs().sum() if l1 else fit

    loader = DataLoader(Bags(x, y), 64, shuffle=True, collate_fn=Bags.collate)
    return partial(train, loader, torch.optim.Adagrad([bag.weight, bias], lr=1.0), loss)


def train(loader, opt, loss, steps):
    for rows, labels in itertools.islice(loader, steps):
        opt.zero_grad()
        loss(rows, labels).backward()
        opt.step()


def sparse_loops(args, steps=100):
    """A `DataLoader` loop over batches of 64 documents."""
    rows = []
    for power in (12, 17, 22):
        x, y = documents(2**power)
        loops = {"lazy": lazy_loop(x, y), "bag": bag_loop(x, y), "dense": bag_loop(x, y, 1e-6)}
        runs = {name: partial(run, steps) for name, run in loops.items()}
        times = median_times(runs, args.repeats, clock=time.process_time)
        lazy, bag, dense = (1e6 * t / steps for t in times.values())
        rows.append([f"2^{power}", *(f"{t:.0f}" for t in (lazy, bag, dense))])
        rows[-1] += [f"{lazy / bag:.2f}", f"{dense / lazy:.1f}"]
    header = ["Features", "Lazy IRDA, µs", "Sparse Adagrad, µs", "Dense L1 term, µs"]
    return markdown_table([*header, "IRDA ÷ Adagrad", "Dense ÷ IRDA"], rows)


def main(argv=None):
    anywhere = {"steps": steps, "growth": growth}
    parts = anywhere | {"closures": two_closure_steps, "sparse": sparse_loops}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--device", choices=["cpu", "cuda", "mps"], default="cpu")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "IRAdamW leaves")
    print(environment("torch"), end="\n\n")
    if args.device == "cuda":
        print(torch.cuda.get_device_name(), end="\n\n")
    for name in [args.only] if args.only else parts if args.device == "cpu" else anywhere:
        torch.manual_seed(0)
        print(parts[name](args), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
