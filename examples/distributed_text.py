"""The sparse text model under DDP, with lazy rows, and each rank reading its own shard.

    torchrun --nproc-per-node 2 examples/distributed_text.py shard-0.csv shard-1.csv --test test.csv

Rank r reads every r-th file. Words are hashed, so the ranks need no common vocabulary.
"""

import argparse
import itertools

import numpy as np
import torch
from sklearn.feature_extraction.text import HashingVectorizer
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torch_bilevel as tb
from torch_bilevel import text

FEATURES = 2**20
VECTORIZER = HashingVectorizer(
    n_features=FEATURES, binary=True, alternate_sign=False, dtype=np.float32
)


def read(paths):
    files = [text.read(path) for path in paths]
    rows = VECTORIZER.transform([each for file in files for each in file.inputs])
    return rows, [label for file in files for label in file.labels]


def from_every_rank(value):
    values = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def train(rows, labels, epochs):
    classes = sorted(set().union(*from_every_rank(set(labels))))
    signs = np.where(np.array(labels)[:, None] == classes, 1, -1).astype(np.float32)
    torch.manual_seed(distributed.get_rank())
    data = tb.SparseDataset(rows, signs)
    loader = DataLoader(data, batch_size=32, shuffle=True, collate_fn=tb.sparse_collate)
    # Every rank must take the same number of steps, so the shortest shard sets an epoch's length.
    steps, total = min(from_every_rank(len(loader))), sum(from_every_rank(len(data)))

    layer = tb.SparseLinear(FEATURES, len(classes))
    model = DistributedDataParallel(layer)
    groups = [{"params": [layer.weight], "regularizer": tb.ElasticNet()}, {"params": [layer.bias]}]
    opt = tb.IRDA(groups, lr=1.0, outer_weight=steps**0.4 / total)  # λ is 1/n after one epoch
    opt.enable_lazy(model)
    for _ in range(epochs):
        for x, y in itertools.islice(loader, steps):
            opt.zero_grad()
            (1 - y * model(x)).relu().square().sum(1).mean().backward()
            opt.step()
    opt.eval()
    return layer.requires_grad_(False), classes


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shards", nargs="+", help="labelled text files, at least one for each rank")
    parser.add_argument("--test", required=True, help="a labelled text file to score")
    parser.add_argument("--epochs", type=int, default=5)
    args = parser.parse_args(argv)

    distributed.init_process_group("gloo")
    rank, ranks = distributed.get_rank(), distributed.get_world_size()
    if len(args.shards) < ranks:
        parser.error(f"{ranks} ranks need at least {ranks} shards")
    layer, classes = train(*read(args.shards[rank::ranks]), args.epochs)
    if rank == 0:
        rows, labels = read([args.test])
        scores = rows @ layer.weight.numpy() + layer.bias.numpy()
        accuracy = np.mean(np.array(classes)[scores.argmax(1)] == labels)
        words = int(layer.weight.any(1).sum())
        print(f"accuracy {accuracy:.4f} with {words} hashed words, from {ranks} ranks")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
