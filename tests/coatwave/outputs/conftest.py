import numpy as np
import pytest

from acquisition import FrameCounts
from coatwave import Flag
from coatwave.analysis.maps import analyse
from coatwave.analysis.stored import invert_files
from coatwave.config.recipe import Recipe
from coatwave.run import Measured, Provenance, Run
from coatwave.tables.phases import Convention
from processing.reference import PhaseMap
from tests.coatwave.phases import FREQUENCIES, paint_phase, write_table
from tests.coatwave.recipes import PAINT

REGIONS = """
[[region]]
name = "<script>alert(1)</script>"
rectangle = [0, 0, 10, 16]
[[region]]
name = "=SUM(A1)"
rectangle = [14, 0, 10, 16]
[[tolerance]]
max = "70 um"
"""


@pytest.fixture(scope="package")
def phases_only():
    """50 µm on the left and 80 µm on the right, saturated at x = 3, y = 2."""
    truth = np.tile(np.repeat([50e-6, 80e-6], 12), (16, 1))
    noise, flags = np.full(truth.shape, 0.002), np.zeros(truth.shape, np.uint16)
    flags[2, 3] = Flag.SATURATED
    phases = np.radians(paint_phase(FREQUENCIES, truth))
    amplitude, counts = np.full(truth.shape, 7.0), FrameCounts(lost=4321)
    rows = [
        Measured(frequency, PhaseMap(amplitude, phase, noise), flags, counts=counts)
        for frequency, phase in zip(FREQUENCIES, phases, strict=True)
    ]
    return Run(rows, Provenance(simulated=True, camera="Cam <i>7</i>", pixel_size=1e-4))


@pytest.fixture(scope="package")
def mapped(phases_only):
    return analyse(Recipe.from_text(PAINT.replace('"paint"', '"+$x^$"') + REGIONS), phases_only)


@pytest.fixture(scope="package")
def two_layers(phases_only):
    """The same paint twice, of which only the total can be known."""
    layer = PAINT.partition("[substrate]")[0].replace('"paint"', '"top"')
    return analyse(Recipe.from_text(layer + PAINT), phases_only)


@pytest.fixture(scope="package")
def tabled(tmp_path_factory):
    samples = {
        "@$a^$ 右": paint_phase(FREQUENCIES),
        "odd": paint_phase(FREQUENCIES, substrate=1800),
    }
    table = write_table(tmp_path_factory.mktemp("table") / "phases.csv", samples)
    return invert_files(Recipe.from_text(PAINT), [table], Convention())
