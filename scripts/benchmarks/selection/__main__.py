"""How near AutoIR comes to exact answers: python -m scripts.benchmarks.selection PART…"""

import argparse
from pathlib import Path

import torch

from scripts.benchmarks._common import environment

from . import _accuracy, _papers, _raw_units

PARTS = {
    "real": _raw_units.real,
    "held_out": _raw_units.held_out,
    "batches": _raw_units.batches,
    "references": _raw_units.references,
    "kinds": _accuracy.kinds,
    "invariance": _accuracy.invariance,
    "released": _accuracy.released,
    "table2": _papers.table_2,
    "r8": _papers.r8,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=3, help="for each real or held-out problem")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="of the real problems")
    parser.add_argument("--data", type=Path, help="the folder with r8-train.tsv and r8-test.tsv")
    parser.add_argument("--cache", type=Path, default=Path("runs/selection"))
    args = parser.parse_args()
    if "r8" in args.parts and args.data is None:
        parser.error("r8 needs --data")
    torch.set_num_threads(1)
    print(environment("torch", "cvxpy"))
    for part in args.parts:
        print(f"\n{PARTS[part](args)}", flush=True)


if __name__ == "__main__":
    main()
