from dataclasses import asdict

import numpy as np
import pytest

from _coatwave_errors import InputError
from simulators import EVERYDAY, Bench, Sample, World, random_world


def sizes(world):
    flat = asdict(world)
    for camera in ("cooled", "bolometer"):
        flat |= {f"{camera}.{name}": size for name, size in flat.pop(camera).items()}
    return flat


def test_a_plain_world_has_no_effect():
    assert not any(sizes(World()).values())


def test_random_worlds_have_each_effect_at_times_and_repeat_by_seed():
    drawn = np.array([list(sizes(random_world(seed)).values()) for seed in range(200)])
    present = np.mean(drawn != 0, axis=0)
    assert np.all((present > 0.04) & (present < 0.65))
    assert len(np.unique(drawn, axis=0)) == 200
    assert random_world(7) == random_world(7)


def test_only_a_metal_is_a_sheet_unasked():
    assert EVERYDAY.sheet(None, 13000.0) == pytest.approx(1e-3, rel=0.1)
    assert EVERYDAY.sheet(None, 600.0) is EVERYDAY.sheet(None, 5.5) is None
    assert 0.01 < abs(EVERYDAY.sheet(2e-3, 13000.0) / 2e-3 - 1) < 0.05
    assert (World().sheet(2e-3, 600.0), World().sheet(None, 13000.0)) == (2e-3, None)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: World(roughness=-1e-6), "roughness"),
        (lambda: World(glow=np.nan), "glow"),
        (lambda: World(shadow=1.0), "shadow.*below 1"),
        (lambda: EVERYDAY.with_sizes({"temporal_filter": 1.0}), "temporal_filter"),
        (lambda: Sample([], 13000.0, substrate_thickness=0.0), "thickness"),
        (lambda: Bench("cooled", world=World(shadow=0.5), beam_radius=1e-3), "under a beam"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
