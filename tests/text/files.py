"""A small corpus, and writers that save a table in every supported form."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random

import openpyxl
import pyarrow
import pyarrow.parquet

TOPICS = {
    "food": ["soup", "bread", "café", "butter", "onion"],
    "sport": ["goal", "match", "coach", "league", "tennis"],
    "travel": ["train", "hotel", "visa", "airport", "beach"],
}
COMPRESSORS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def corpus(rows=90, seed=0, labels=tuple(TOPICS), filler=4):
    """``(text, label)`` pairs; two words of each text belong to its topic."""
    rng = random.Random(seed)
    pairs = []
    for i in range(rows):
        own = list(TOPICS.values())[i % len(labels)]
        words = rng.sample(own, 2) + [f"word{rng.randrange(15 * filler)}" for _ in range(filler)]
        rng.shuffle(words)
        pairs.append((" ".join(words), labels[i % len(labels)]))
    return pairs


def delimited(rows, header=("text", "label"), **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows([header, *rows] if header else rows)
    return out.getvalue()


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def records(pairs):
    return [{"text": text, "label": label} for text, label in pairs]


def json_lines(pairs, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records(pairs))


def parquet(columns):
    out = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), out)
    return out.getvalue()


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def class_folders(root, pairs, encoding="utf-8"):
    for number, (text, label) in enumerate(pairs):
        (root / label).mkdir(parents=True, exist_ok=True)
        write(root / label / f"{number:04}.txt", text.encode(encoding))
    return root
