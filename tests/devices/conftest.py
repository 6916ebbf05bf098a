"""These tests run on a simulated device, or on the real one that `TEST_DEVICE` names."""

import os
from contextlib import nullcontext

import pytest

from scripts.benchmarks._simulated_device import SimulatedDevice

REAL = os.environ.get("TEST_DEVICE")


@pytest.fixture(params=[REAL] if REAL else ["cuda", "mps"])
def device(request):
    with nullcontext() if REAL else SimulatedDevice(request.param):
        yield request.param


@pytest.fixture
def one_device():
    """For a test that takes too long to run twice."""
    with nullcontext() if REAL else SimulatedDevice():
        yield REAL or "cuda"
