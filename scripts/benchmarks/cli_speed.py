"""From a CSV file of IMDB reviews to a saved model, whole process, beside a scikit-learn script."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from scripts.benchmarks import _datasets
from scripts.benchmarks._common import environment, markdown_table
from scripts.benchmarks._process import COMMAND, Run, run, write_csv

PEER = """
import csv, pickle, sys
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import SGDClassifier
from sklearn.pipeline import make_pipeline

with open(sys.argv[1], encoding="utf-8", newline="") as file:
    texts, labels = zip(*list(csv.reader(file))[1:])
model = make_pipeline(TfidfVectorizer(sublinear_tf=True), SGDClassifier(penalty="l1"))
with open(sys.argv[2], "wb") as file:
    pickle.dump(model.fit(texts, labels), file)
"""


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rows", type=int, default=20_000)
    args = parser.parse_args(argv)

    split = _datasets.texts("imdb")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        data = write_csv(
            folder / "imdb.csv",
            list(zip(split.train, split.train_labels, strict=True))[: args.rows],
        )
        train = (*COMMAND, "train", data, "--out", folder / "model", "--quiet")
        peer = (sys.executable, "-c", PEER, data, folder / "peer")
        commands = {
            "`TfidfVectorizer` + `SGDClassifier` script": peer,
            "`torch-bilevel train`": train,
            "`torch-bilevel --help`": (*COMMAND, "--help"),
        }
        cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        run(*peer)  # so that the cold start is the compiler's, and not the disk's
        cold = run(*train, env=cache)
        runs: dict[str, list[Run]] = {name: [] for name in commands}
        for _ in range(args.repeats):
            for name, command in commands.items():
                runs[name].append(run(*command, env=cache))
    runs["`torch-bilevel train`, first run ever (compiles; timed once)"] = [cold]

    medians = {
        name: [statistics.median(one[field] for one in some) for field in range(3)]
        for name, some in runs.items()
    }
    peer_seconds = next(iter(medians.values()))[0]
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / peer_seconds:.2f}", f"{cpu:.2f}", f"{megabytes:.0f}"]
        for name, (seconds, cpu, megabytes) in medians.items()
    ]
    print(markdown_table(["Process", "Seconds", "Ratio", "CPU seconds", "Peak MB"], rows))
    print(f"\n{environment('scikit-learn', 'numba')}")


if __name__ == "__main__":
    main()
