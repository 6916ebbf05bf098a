"""Keeps the frameworks off the network, and their global state out of the other tests."""

import gc
import os
import sys
from unittest import mock

import pytest

os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gc.freeze()  # transformers collects garbage in each run, which is slow with so many modules
    with mock.patch.dict(os.environ):
        yield
    gc.unfreeze()
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()
