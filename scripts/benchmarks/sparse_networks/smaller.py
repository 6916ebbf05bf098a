"""Networks cut to a share of their multiply-adds: their accuracy, speed and files."""

import copy
import gzip
import io
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy, pad

import torch_bilevel as tb
from scripts.benchmarks._common import median_times
from scripts.benchmarks.sparse_networks import baselines
from scripts.benchmarks.sparse_networks.tasks import fashion, warm_cosine

MINILM, TOKENS = "sentence-transformers/all-MiniLM-L6-v2", 32
TIMINGS = 101


def images(args, split):
    """Fashion-MNIST at 32 × 32, where the layers' costs are in the proportions of 224 × 224."""
    pixels, labels = fashion(args.fashion, split)
    return pad(pixels, [2] * 4, value=float(pixels.min())).expand(-1, 3, -1, -1), labels


def queries(args, split):
    return _banking77(args.data)[split]


@cache
def _banking77(folder):
    from transformers import AutoTokenizer

    tokenizer, splits = AutoTokenizer.from_pretrained(MINILM), {}
    for split in ("train", "test"):
        with gzip.open(Path(folder) / f"banking77-{split}.jsonl.gz") as file:
            splits[split] = [json.loads(line) for line in file]
    names = sorted({row["label"] for row in splits["train"]})

    def encode(rows):
        texts = [row["text"] for row in rows]
        ids = tokenizer(texts, truncation=True, max_length=TOKENS, padding=True)["input_ids"]
        return torch.tensor(ids), torch.tensor([names.index(row["label"]) for row in rows])

    return {split: encode(rows) for split, rows in splits.items()}


def vision_model(name):
    from torchvision.models import get_model

    return get_model(name, num_classes=10)


class MiniLM(nn.Module):
    """With frozen embeddings, as a function from tokens to logits."""

    def __init__(self):
        from transformers import AutoModelForSequenceClassification

        super().__init__()
        self.net = AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=77)
        self.net.bert.embeddings.requires_grad_(False)

    def forward(self, ids):
        return self.net(ids, attention_mask=ids != 0).logits


@dataclass(frozen=True)
class Job:
    network: Callable
    data: Callable
    batch: int
    dense_lr: float  # of one dense run, from which every contender starts
    dense_steps: int
    lr: float
    steps: int
    timed: torch.Tensor  # the input that inference is timed on


PHOTO, TEXTS = torch.ones(1, 3, 224, 224), torch.ones(8, 16, dtype=torch.long)
RESNET, MOBILENET = (partial(vision_model, name) for name in ("resnet18", "mobilenet_v2"))
JOBS = {
    "ResNet-18": Job(RESNET, images, 64, 1e-3, 300, 1e-3, 120, PHOTO),
    "MobileNetV2": Job(MOBILENET, images, 64, 3e-3, 600, 1e-3, 150, PHOTO),
    "MiniLM": Job(MiniLM, queries, 32, 0, 0, 3e-4, 1000, TEXTS),
}


def example_of(job):
    return job.timed[:2] if job.data is queries else torch.ones(2, 3, 32, 32)


def dense(model, job, flops, steps):
    return baselines.adamw(model.parameters(), job.lr)


def ours(model, job, flops, steps):
    return tb.IRAdamW(model, job.lr, flops=flops, example_inputs=example_of(job), total_steps=steps)


def pruner_options(model, ratio):
    layers = {name: each for name, each in model.named_modules() if isinstance(each, nn.Linear)}
    options = {"ignored_layers": list(layers.values())[-1:]}
    if isinstance(model, MiniLM):  # heads and feed-forward channels, as for IRAdamW
        size = model.net.config.hidden_size // model.net.config.num_attention_heads
        attention = [layers[name] for name in layers if ".self." in name]
        options["ignored_layers"] += [layers[name] for name in layers if "output." in name]
        options["ignored_layers"].append(model.net.bert.pooler)
        options["num_heads"] = {layer: layer.out_features // size for layer in attention}
        options |= {"prune_num_heads": True, "prune_head_dims": False, "head_pruning_ratio": ratio}
    return options


def torch_pruning(model, job, flops, steps):
    hook = baselines.ChannelPruning(model, example_of(job), steps, flops, pruner_options)
    return baselines.adamw(model.parameters(), job.lr, hook)


CONTENDERS = {"dense": dense, "Torch-Pruning": torch_pruning, "IRAdamW": ours}


def batches(inputs, labels, size):
    """One epoch in random order. A batch has texts of like length, to pad them less."""
    order = torch.randperm(len(labels))
    is_text = not inputs.is_floating_point()
    if is_text:
        lengths = inputs.count_nonzero(1)
        order = torch.cat([rows[lengths[rows].argsort()] for rows in order.split(32 * size)])
    chunks = order.split(size)
    for place in torch.randperm(len(chunks)):
        rows = chunks[place]
        if is_text:
            yield inputs[rows, : lengths[rows].max()], labels[rows]
        else:
            yield inputs[rows].contiguous(memory_format=torch.channels_last), labels[rows]


def fit(model, optimizer, job, steps, args):
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(warm_cosine, steps=steps))
    data = job.data(args, "train")
    endless = (batch for _ in range(steps) for batch in batches(*data, job.batch))
    model.train()
    for _, (inputs, labels) in zip(range(steps), endless, strict=False):
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=job.data is queries and args.bfloat16):
            loss = cross_entropy(model(inputs), labels)
        loss.backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def starting_model(name, args):
    job, path = JOBS[name], args.results / f"{name} start.safetensors"
    model = job.network()
    if job.dense_steps and not path.exists():
        optimizer = baselines.adamw(model.parameters(), job.dense_lr)
        tb.nn.save(fit(model, optimizer, job, job.dense_steps, args), path)
    return tb.nn.load(model, path) if job.dense_steps else model


def run(name, contender, flops, seed, args, split="test"):
    """Train, remove the dead channels, and measure the model that would be shipped."""
    job = JOBS[name]
    torch.manual_seed(seed)
    model = starting_model(name, args)
    example, original = example_of(job), copy.deepcopy(model).eval()
    optimizer = CONTENDERS[contender](model, job, flops, job.steps)
    torch.manual_seed(seed)
    fit(model, optimizer, job, job.steps, args)
    if contender == "IRAdamW":
        model = tb.nn.remove_dead_channels(model, example)
    inputs, labels = job.data(args, split)
    with torch.no_grad():
        right = sum(int((model(x).argmax(1) == y).sum()) for x, y in batches(inputs, labels, 50))
    left, whole = (baselines.multiply_adds(each, example) for each in (model, original))
    with tempfile.TemporaryDirectory() as folder:
        tb.nn.save(model, path := Path(folder) / "model")
        result = {"accuracy": right / len(labels), "flops": left / whole}
        result["megabytes"] = path.stat().st_size / 1e6
    result["time"] = 1.0 if contender == "dense" else time_ratio(model, original, job.timed)
    return result


def time_ratio(model, original, example):
    """Under ONNX Runtime, in CPU time on one thread."""
    runs = {"model": onnx_runner(model, example), "original": onnx_runner(original, example)}
    times = median_times(runs, TIMINGS, clock=time.process_time)
    return times["model"] / times["original"]


def onnx_runner(model, example):
    import onnxruntime

    file, options = io.BytesIO(), onnxruntime.SessionOptions()
    torch.onnx.export(model, (example,), file, input_names=["x"], dynamo=False)
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file.getvalue(), options)
    return partial(session.run, None, {"x": example.numpy()})
