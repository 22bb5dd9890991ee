"""A fixture that runs a test on the compiled kernel, and again on its plain twin."""

from dataclasses import dataclass

import pytest

from inversion.kernel import tiles


@dataclass(frozen=True)
class Engine:
    thinning: int  # how many times fewer pixels it is given
    slack: float  # what that adds to the chance error of a share of pixels

    def pixels(self, count):
        return count // self.thinning


@pytest.fixture(params=["kernel", "twin"])
def engine(request, monkeypatch):
    if request.param == "kernel":
        assert tiles.compiled_kernel() is not None
        return Engine(1, 0.0)
    monkeypatch.setattr(tiles, "compiled_kernel", lambda: None)
    return Engine(10, 0.025)
