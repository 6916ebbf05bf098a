"""Lets a test import an example by its name, as examples do each other, and plot with no screen."""

import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
os.environ["MPLBACKEND"] = "Agg"
