import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run on every core already, where BLAS's own threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

SAMPLES = Path(__file__).parents[2] / "shared" / "samples"


@pytest.fixture(scope="session")
def samples():
    """The folder of real files from other people's instruments, which is not ours to ship."""
    if not SAMPLES.is_dir():
        pytest.skip("needs the sample files in ../shared/samples")
    return SAMPLES


@pytest.fixture(scope="session")
def missing_tool():
    """Call with the name of a program that is absent: CI fails, anywhere else skips."""

    def report(name):
        if os.environ.get("CI"):
            pytest.fail(f"CI must have {name}")
        pytest.skip(f"needs {name}")

    return report


@pytest.fixture(autouse=True)
def only_our_producers(monkeypatch):
    """A vendor's producer would search the network."""
    monkeypatch.delenv("GENICAM_GENTL64_PATH", raising=False)
