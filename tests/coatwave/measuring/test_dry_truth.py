from dataclasses import fields

import numpy as np
import pytest

import coatwave
from _coatwave_errors import InputError
from coatwave.config.dry_run import BenchEffectsTable
from coatwave.measuring.dry_runs import rehearsal
from simulators import EVERYDAY, CameraFlaws, World, random_world
from tests.coatwave.recipes import PAINT, small_recipe

IN_EVERYDAY = 'world = "everyday"\n'


def recipe(dry_run="", substrate="", top=""):
    steel = PAINT.replace("effusivity = 13000", 'material = "steel"')
    return small_recipe(
        stack=f"{top}\n{steel}{substrate}",
        sweep='frequencies = ["1.1 Hz", "4.7 Hz"]',
        dry_run=f'part = "even"\n{dry_run}',
    )


def test_the_world_is_ideal_unless_another_is_named_or_given():
    assert rehearsal(recipe()).bench.world == World()
    assert rehearsal(recipe(IN_EVERYDAY)).bench.world == EVERYDAY
    assert rehearsal(recipe(IN_EVERYDAY), world=random_world(1)).bench.world == random_world(1)


def test_every_effect_has_a_key():
    names = {field.name for field in (*fields(World), *fields(CameraFlaws))}
    assert set(BenchEffectsTable.model_fields) == names - {"cooled", "bolometer"}


def test_stated_effects_are_true_unless_the_dry_run_says_otherwise():
    stated = '[effects]\nroughness = "5 um ± 1 um"\nglow = "2 %"\nreflection = "9 %"\n'
    truth = '[dry_run.truth]\nglow = "4 %"\nreflection = "8 %"\n'
    own = '[dry_run.effects]\nreflection = "0 %"\nblur = 1.5\nrow_noise = "150 %"\n'
    stage = rehearsal(recipe(IN_EVERYDAY + stated + truth + own))
    world = stage.bench.world
    assert (world.roughness, world.glow, world.reflection, world.blur) == (5e-6, 0.04, 0, 1.5)
    assert (world.cooled.row_noise, world.surface_loss) == (1.5, EVERYDAY.surface_loss)
    assert stage.truth.stated_effects["glow"] == 0.04


@pytest.mark.parametrize(
    ("dry_run", "substrate", "expected"),
    [
        ("", "", None),
        ("", 'thickness = "2 mm"', 2e-3),
        (IN_EVERYDAY, "", 0.94e-3),
        (IN_EVERYDAY, "effusivity = 500", None),
        (IN_EVERYDAY, 'thickness = "2 mm"', 1.932e-3),
        (IN_EVERYDAY + 'truth = {substrate.thickness = "3 mm"}', 'thickness = "2 mm"', 3e-3),
        (IN_EVERYDAY + 'effects = {sheet_thickness = "3 mm"}', 'thickness = "2 mm"', 3e-3),
        (IN_EVERYDAY + 'effects = {sheet_thickness = "0 mm"}', "", None),
    ],
)
def test_the_sheet(dry_run, substrate, expected):
    stage = rehearsal(recipe(dry_run, substrate))
    assert stage.truth.substrate.thickness == pytest.approx(expected)


def test_under_a_rippling_lamp_the_frame_rate_does_not_divide_the_mains():
    for world, clear in ("", False), (IN_EVERYDAY, True):
        rate = rehearsal(recipe(world + 'bench = "bolometer"')).rig.tables.camera.frame_rate
        assert (min(100 % rate, 120 % rate) > 1) == clear


def test_a_dry_run_shows_the_effects_on_part_and_reference(tmp_path):
    effects = '[dry_run.effects]\nreference_infrared_depth = "5 um"'
    run = coatwave.dry_run(recipe(effects, 'thickness = "1 mm"'), tmp_path / "run.nc")
    sheet = np.radians([32.94013, 26.45788])  # tests/data/effects.csv
    reference = -np.angle(1 + 5e-6 * np.sqrt(2j * np.pi * np.array([1.1, 4.7]) / 1.017e-7))
    assert np.nanmedian(run.phase, axis=(1, 2)) == pytest.approx(sheet - reference, abs=1e-3)


@pytest.mark.parametrize(
    ("dry_run", "top", "message"),
    [
        ('world = "real"', "", "world.*'ideal' or 'everyday'"),
        ("[dry_run.effects]\nshadow = 0.6", "", "shadow.*no unit"),
        ('[dry_run.effects]\nshadow = "100 %"', "", "shadow.*0 to 99 %"),
        ('[dry_run.effects]\nblur = "1 mm"', "", "blur.*pixels"),
        ('[dry_run.effects]\ndraugt = "2 W/(m^2 K)"', "", "Did you mean draught"),
        ('[dry_run.effects]\nshadow = "60 %"', 'beam_radius = "2 mm"', "recipe.*under a beam"),
    ],
)
def test_mistakes_are_named(dry_run, top, message):
    with pytest.raises(InputError, match=message):
        rehearsal(recipe(dry_run, top=top))
