"""Fine-tune a pretrained encoder into a smaller one, and ship it to ONNX Runtime.

The transformers Trainer trains it, with ``IRAdamW`` in AdamW's place. The dead heads and channels
are removed, and the model is saved. A new process then loads it, exports it, scores it, and times
it beside the dense one.

It needs ``pip install transformers accelerate onnx onnxruntime``. The two files may be in any
format that ``torch-bilevel train`` reads, such as banking77's CSV files (Casanueva et al., 2020).
Watch the zeros arrive with ``tensorboard --logdir runs/sparse_fine_tuning``.
"""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import onnxruntime
import torch
import transformers

import torch_bilevel as tb
from torch_bilevel.integrations.transformers import BilevelCallback
from torch_bilevel.text import read

MAX_TOKENS, BATCH = 32, 32


def fine_tune(args: argparse.Namespace) -> dict[str, float]:
    transformers.set_seed(0)
    tables = read(args.train), read(args.test)
    names = sorted({label for table in tables for label in table.labels})
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    train, test = (
        [
            {**tokenizer(text, truncation=True, max_length=MAX_TOKENS), "label": names.index(label)}
            for text, label in zip(table.inputs, table.labels, strict=True)
        ]
        for table in tables
    )
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model, id2label=dict(enumerate(map(str, names)))
    )

    # The trainer will say how many steps there are.
    if args.sparsity:
        optimizer = tb.IRAdamW(model, args.lr, sparsity=args.sparsity)
    else:
        example = tokenizer(list(tables[0].inputs[:2]), padding=True, return_tensors="pt")
        optimizer = tb.IRAdamW(model, args.lr, flops=args.flops, example_inputs=example)

    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(
            args.out,
            max_steps=args.steps,
            warmup_steps=args.steps // 10,
            per_device_train_batch_size=BATCH,
            train_sampling_strategy="group_by_length",
            save_strategy="no",
            report_to="none",
        ),
        train_dataset=train,
        eval_dataset=test,
        processing_class=tokenizer,
        optimizers=(optimizer, None),
        compute_metrics=lambda out: {
            "accuracy": (out.predictions.argmax(1) == out.label_ids).mean()
        },
    )
    trainer.add_callback(BilevelCallback(trainer, log_diagnostics=False))
    with tb.TensorBoardLogger(optimizer, args.out / "logs"):
        trainer.train()
    accuracy = trainer.evaluate()["eval_accuracy"]

    # The usual config and tokenizer, and one small file of weights.
    model.config.save_pretrained(args.out)
    tokenizer.save_pretrained(args.out)
    smaller = model.cpu() if args.sparsity else tb.nn.remove_dead_channels(model.cpu(), example)
    tb.nn.save(smaller, path := args.out / "smaller.safetensors")
    size = path.stat().st_size / sum(p.nbytes for p in model.parameters())
    print(f"Trained: accuracy {accuracy:.3f}. {path} takes {size:.2f} of the dense bytes")
    return {"accuracy": accuracy, "size": size}


def export(model: torch.nn.Module, batch: dict, path: Path) -> onnxruntime.InferenceSession:
    names = ["input_ids", "attention_mask"]
    torch.onnx.export(
        model.eval(),
        tuple(torch.from_numpy(batch[name]) for name in names),
        path,
        input_names=names,
        dynamic_axes={name: [0, 1] for name in names},
        dynamo=False,
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def ship(folder: Path, test: Path) -> dict[str, float]:
    """What a server would do, which has nothing but the folder."""
    config = transformers.AutoConfig.from_pretrained(folder)
    build = transformers.AutoModelForSequenceClassification.from_config
    model = tb.nn.load(build(config), folder / "smaller.safetensors")

    tokenizer, table = transformers.AutoTokenizer.from_pretrained(folder), read(test)
    options = {"truncation": True, "max_length": MAX_TOKENS, "return_token_type_ids": False}
    texts = list(table.inputs)
    batches = [
        dict(tokenizer(texts[at : at + BATCH], padding=True, return_tensors="np", **options))
        for at in range(0, len(texts), BATCH)
    ]
    padded = min(batches, key=lambda batch: batch["attention_mask"].mean())
    smaller = export(model, padded, folder / "smaller.onnx")
    dense = export(build(config), padded, folder / "dense.onnx")
    (folder / "dense.onnx").unlink()

    def seconds(session: onnxruntime.InferenceSession, batch: dict) -> float:
        start = time.perf_counter()
        session.run(None, batch)
        return time.perf_counter() - start

    guesses = [each for batch in batches for each in smaller.run(None, batch)[0].argmax(1)]
    pairs = zip(guesses, table.labels, strict=True)
    accuracy = statistics.mean(config.id2label[int(guess)] == str(label) for guess, label in pairs)
    speed = statistics.median(
        seconds(dense, each) / seconds(smaller, each) for each in batches[:20]
    )
    print(f"Under ONNX Runtime: accuracy {accuracy:.3f}, at {speed:.1f} times the dense speed")
    return {"shipped accuracy": accuracy, "speed": speed}


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    target = parser.add_mutually_exclusive_group()
    target.add_argument("--flops", type=float, default=0.4, help="the share of multiply-adds left")
    target.add_argument("--sparsity", type=float, help="a share of zeros: small, but no faster")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--lr", type=float, default=3e-4)
    parser.add_argument("--out", type=Path, default=Path("runs/sparse_fine_tuning"))
    args = parser.parse_args(argv)

    trained = fine_tune(args)
    with ProcessPoolExecutor(1, get_context("spawn")) as new_process:
        return trained | new_process.submit(ship, args.out, args.test).result()


if __name__ == "__main__":
    main()
