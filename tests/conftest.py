"""Skip the tests that need more than the oldest versions which `pyproject.toml` allows."""

import re
from importlib.metadata import version

import pytest
from packaging.version import Version

# A pattern of test names, the least version of a package, and why.
NEEDS = [
    (r"test_each_method_equals_one|one_weight_on_all_ranks", "torch", "2.7", "FSDP2 on a CPU"),
    (r"test_they_behave_as_they_did|pickle_of_0_2_0_that_was", "numpy", "2", "NumPy 2's pickles"),
    (r"calls_it_took.*\.(linear|text)\]", "scikit-learn", "1.7", "the recorded base classes"),
    (r"fitted_start\[SLOPE|a_step\[Polynomial-WeightedL1-none", "cvxpy", "1.7", "the reference"),
]


def pytest_collection_modifyitems(items):
    for pattern, package, least, reason in NEEDS:
        if Version(version(package)) < Version(least):
            skip = pytest.mark.skip(reason=f"{package} {least} is needed for {reason}")
            for item in items:
                if re.search(pattern, item.nodeid):
                    item.add_marker(skip)
