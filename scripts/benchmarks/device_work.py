"""What a step asks of a simulated accelerator: python -m scripts.benchmarks.device_work"""

import argparse
import warnings
from functools import partial

import torch
from torch import nn

import torch_bilevel as tb
from scripts.benchmarks._common import environment, markdown_table
from scripts.benchmarks._simulated_device import SimulatedDevice

STEPS = 4  # the last is counted, and is the one at which a target must be met exactly
RUN = {"total_steps": STEPS}
CONTENDERS = {
    "AdamW, foreach": partial(torch.optim.AdamW, foreach=True),
    "AdamW, fused": partial(torch.optim.AdamW, fused=True),
    "IRAdamW": tb.IRAdamW,
    "sparsity=0.9": partial(tb.IRAdamW, sparsity=0.9, **RUN),
    'pattern="2:4"': partial(tb.IRAdamW, pattern="2:4", **RUN),
    'pattern="channels"': partial(tb.IRAdamW, pattern="channels", sparsity=0.5, **RUN),
    "keep_zeros=True": partial(tb.IRAdamW, keep_zeros=True),
    "regularizer=L1()": partial(tb.IRAdamW, regularizer=tb.L1()),
    "max_loss, with L1()": partial(tb.IRAdamW, regularizer=tb.L1(), max_loss=2.0, total_steps=40),
    **{
        method.__name__: partial(method, regularizer=tb.ElasticNet())
        for method in (tb.AutoIR, tb.IRDA, tb.IRSMD, tb.ACSA)
    },
}


def transformer(depth, width=64):
    """The parameters of an encoder, which has four matrices a layer."""
    layers = [nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(depth)]
    return nn.Sequential(nn.Embedding(1000, width), *layers, nn.Linear(width, 1000))


def resnet():
    from torchvision.models import resnet18

    return resnet18()


def count(name, model, dtype=torch.float32, kind="cuda", **options):
    """The tally of a step, and the optimizer's own bytes on the device."""
    generator = torch.Generator().manual_seed(0)

    def noise(like):
        return torch.randn(like.shape, generator=generator).to(dtype)

    starts = [p.detach().to(dtype) for p in model.parameters()]
    if "keep_zeros" in name:
        starts = [each * (noise(each) > 0) for each in starts]
    gradients = [[0.01 * noise(each) for each in starts] for _ in range(STEPS)]
    with warnings.catch_warnings(), SimulatedDevice(kind) as device:
        warnings.simplefilter("ignore")
        params = [device.place(each.clone()).requires_grad_() for each in starts]
        opt, loss = CONTENDERS[name](params, **options), torch.ones((), device=kind)
        while gradients:
            for p, gradient in zip(params, device.place(gradients.pop()), strict=True):
                p.grad = gradient
            with device.counting() as tally:
                opt.step(loss.detach if "max_loss" in name else None)
    return tally, tally.resident - 2 * sum(each.nbytes for each in starts)


def operations():
    deep, rows = transformer(56), []
    for name in CONTENDERS:
        single, half = (count(name, deep, dtype)[0] for dtype in (torch.float32, torch.bfloat16))
        shallow = count(name, transformer(6))[0]
        unchecked = single if "AdamW," in name else count(name, deep, check_finite=False)[0]
        waits = max(single.waits, half.waits)
        rows.append(
            [name, shallow.operations, single.operations, half.operations, waits, unchecked.waits]
        )
    header = ["Operations", "26 matrices", "226", "226, bfloat16", "Waits", "check_finite=False"]
    return markdown_table(header, rows)


def memory():
    model, rows = resnet(), []
    size = sum(p.numel() for p in model.parameters())
    runs = [(name, name, {}) for name in CONTENDERS] + [
        ("sparsity=0.9, bfloat16", "sparsity=0.9", {"dtype": torch.bfloat16}),
        ("sparsity=0.9, check_finite=False", "sparsity=0.9", {"check_finite": False}),
    ]
    for label, name, options in runs:
        tally, state = count(name, model, **options)
        rows.append(
            [label, *(f"{n / size:.1f}" for n in (state, tally.temporaries, tally.traffic))]
        )
    return markdown_table(["ResNet-18, bytes a weight", "State", "Temporaries", "Traffic"], rows)


def main(argv=None):
    parts = {part.__name__: part for part in (operations, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args(argv)
    print(environment("torch"), end="\n\n")
    for name in [args.only] if args.only else parts:
        torch.manual_seed(0)
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
