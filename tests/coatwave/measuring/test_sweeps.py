"""Sweeps and references on the simulated bench."""

import errno
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coatwave
from coatwave import Flag
from coatwave.analysis.summary import truth_errors
from coatwave.config.recipe import Recipe
from coatwave.examples import example_names, example_text
from coatwave.measuring.dry_runs import rehearsal
from coatwave.run.dataset import from_dataset
from tests.coatwave.recipes import PAINT, cli, recipe_text, small_recipe


def staged(recipe):
    """The bench's rig with the part in place, and its reference."""
    stage = rehearsal(recipe)
    stage.place_reference()
    reference = coatwave.reference(recipe, stage.rig)
    return stage, stage.place_part(stage.part()), reference


def covered_by_scatter(run):
    """The share of an even coat's sound pixels that lie within 2σ of scatter from their mean."""
    sound = run.where(run["flags"] == 0)
    scatter = (sound.thickness_std**2 - sound.thickness_systematic_std**2) ** 0.5
    within = abs(sound.thickness - sound.thickness.mean()) < 2 * scatter
    return float(within.sum() / sound.thickness.count())


def interrupt_at(label):
    def progress(text, done, total):
        if text.startswith(label):
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    ("sweep", "dry_run", "more"),
    [
        ("", "", ""),
        ("", "", "[fit]\nbinning = 2"),
        ("", "", "[reference]\nrepeats = 2"),
        ('frequencies = ["0.7 Hz", "1.3 Hz", "2.9 Hz"]', 'bench = "bolometer"', ""),
        ('frequencies = ["1.3 Hz"]\nwaveform = "square"\nharmonics = [1, 3, 5]', "", ""),
        ('frequencies = ["9.1 Hz", "0.9 Hz", "112.3 Hz"]', "", ""),
        ("", "", PAINT.replace("[[layer", "[[reference.layer").replace("[sub", "[reference.sub")),
    ],
    ids=["plain", "binned", "repeats", "bolometer", "harmonics", "any order", "coated reference"],
)
def test_the_uncertainty_is_honest(tmp_path, sweep, dry_run, more):
    recipe = small_recipe(
        sweep=sweep, dry_run=f'part = "even"\n{dry_run}', more=more, size=(96, 64)
    )
    run = coatwave.dry_run(recipe, tmp_path / "run.nc")
    assert (run["flags"] == 0).mean() > 0.95
    # The uncertainty errs on the large side near the phase's peak, and for a strong square wave.
    most = 0.99 if "bolometer" in dry_run or "square" in sweep else 0.975
    assert 0.93 <= covered_by_scatter(run) <= most
    assert truth_errors(from_dataset(run))["paint"]["within_2_std"] >= 0.93
    (reading,) = coatwave.readings(run)
    assert not reading.flags
    assert abs(reading.thickness - 60e-6) < 3 * reading.scatter < 3e-6


@pytest.mark.parametrize("name", [name for name in example_names() if name != "paint-on-steel"])
def test_each_example_runs_dry(tmp_path, name):
    recipe = Recipe.from_text(example_text(name))
    table = recipe.tables.dry_run.model_copy(update={"size": (64, 48), "part": "even"})
    tables = recipe.tables.model_copy(update={"dry_run": table, "region": (), "tolerance": ()})
    run = coatwave.dry_run(replace(recipe, tables=tables), tmp_path / "run.nc")
    total = coatwave.readings(run)[-1]
    truth = sum(layer.thickness for layer in recipe.stack.fitted)
    assert (run.total_flags == 0).mean() > 0.8
    assert not total.flags
    guessed = sum(share.std**2 for share in total.budget if share.source == "powder.diffusivity")
    assert abs(total.thickness - truth) < 3 * (total.std**2 - guessed) ** 0.5 < 0.3 * truth


def test_the_run_file_opens_in_plain_xarray(tmp_path):
    recipe = small_recipe()
    coatwave.dry_run(recipe, tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as run:
        for name in ("phase", "phase_std", "amplitude"):
            assert run[name].dims == ("frequency", "y", "x")
        for name in ("thickness", "thickness_std", "true_thickness"):
            assert (run[name].dims, run[name].units) == (("layer", "y", "x"), "m")
        assert all("units" in run[name].attrs for name in [*run.data_vars, "frequency"])
        flags = run["flags"]
        assert (
            dict(zip(flags.flag_meanings.split(), flags.flag_masks, strict=True))["at_bound"] == 8
        )
        assert (run.format_version, run.simulated, run.recipe) == (3, 1, recipe.text)
        assert {"software_version", "rig", "camera", "generator", "started"} <= set(run.attrs)
        assert (flags.values[run.true_thickness.values[0] == 0] != 0).all()  # the bare spot


def test_without_a_reference_nothing_is_sound(tmp_path, caplog):
    recipe = small_recipe(more='[[tolerance]]\nmax = "500 um"')
    run = coatwave.sweep(recipe, staged(recipe)[1], tmp_path / "run.nc")
    assert (run["flags"].values & Flag.NO_REFERENCE).all()
    assert (run.total_flags.values & Flag.NO_REFERENCE).all()
    assert Flag.NO_REFERENCE in coatwave.readings(run)[0].flags
    assert run.verdict == "undecided"
    assert "no reference" in caplog.text


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"sweep": 'frequencies = ["2.3 Hz", "5.3 Hz"]'}, "without 5.3 Hz"),
        ({"sweep": 'power = "50 %"'}, r"high level \(V\) was 5 and is now 2.5"),
        ({"sweep": 'waveform = "square"'}, "waveform was sine and is now square"),
        ({"size": (48, 24)}, "image size was 32 × 24 and is now 48 × 24"),
        ({"dry_run": 'bench = "bolometer"'}, r"exposure \(s\) was 0.001 and is now 0"),
    ],
)
def test_a_reference_for_other_conditions_is_refused_in_the_dark(tmp_path, other, words):
    reference = staged(small_recipe())[2]
    stage = rehearsal(small_recipe(**other))
    with pytest.raises(ValueError, match=words):
        coatwave.sweep(stage.recipe, stage.rig, tmp_path / "run.nc", reference=reference)
    assert stage.bench.highest_voltage == 0


def test_a_frequency_that_aliases_is_refused_in_the_dark(tmp_path):
    stage = rehearsal(small_recipe(sweep='frequencies = ["2.3 Hz", "50 Hz"]'))
    with pytest.raises(ValueError, match=r"50 Hz.*Try"):
        coatwave.sweep(stage.recipe, stage.rig, tmp_path / "run.nc")
    assert stage.bench.highest_voltage == 0


def test_a_stored_dry_reference_does_not_share_the_sweeps_noise(tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(recipe_text(dry_run='part = "even"', size=(64, 48)))
    assert cli("reference", recipe, "--dry-run", "-o", tmp_path / "ref.nc").exit_code == 0
    run = coatwave.dry_run(
        coatwave.load_recipe(recipe), tmp_path / "run.nc", reference=tmp_path / "ref.nc"
    )
    assert 0.93 <= covered_by_scatter(run) <= 0.975


def test_a_rig_that_does_not_repeat_widens_every_uncertainty(caplog):
    stage = rehearsal(
        small_recipe(sweep='frequencies = ["9.1 Hz"]', more="[reference]\nrepeats = 4")
    )
    start, delays = stage.bench.source.start, iter([0.0, 1e-3, 0.0, 1e-3])

    def jittery_start():
        stage.bench.preset = replace(stage.bench.preset, trigger_delay=next(delays))
        start()

    stage.bench.source.start = jittery_start
    reference = coatwave.reference(stage.recipe, stage.rig)
    scatter = 2 * np.pi * 9.1 * np.std([0.0, 1e-3, 0.0, 1e-3], ddof=1)
    assert reference.phase_common_std.item() == pytest.approx(scatter * 1.25**0.5, rel=0.05)
    assert "between repeats" in caplog.text


def test_resume_measures_only_what_is_missing(tmp_path):
    recipe, path = small_recipe(), tmp_path / "run.nc"
    stage, rig, reference = staged(recipe)
    with pytest.raises(KeyboardInterrupt):
        coatwave.sweep(
            recipe,
            rig,
            path,
            reference=reference,
            keep_frames=True,
            progress=interrupt_at("Sweep 3"),
        )
    assert not stage.bench.lit
    part = xr.load_dataset(path)
    assert (part.frequency.values.tolist(), part.complete) == ([2.3, 4.7], 0)

    with pytest.raises(ValueError, match="--resume"):
        coatwave.sweep(recipe, rig, path, reference=reference)
    with pytest.raises(ValueError, match="reference is not the same"):
        coatwave.sweep(recipe, rig, path, resume=True)
    with pytest.raises(ValueError, match=r"\[sweep\] table has changed"):
        coatwave.sweep(
            small_recipe(sweep="periods = 9"), rig, path, reference=reference, resume=True
        )

    run = coatwave.sweep(recipe, rig, path, reference=reference, resume=True)
    assert (run.frequency.values.tolist(), run.complete) == ([2.3, 4.7, 9.1], 1)
    np.testing.assert_array_equal(run.phase[:2], part.phase)
    assert abs(truth_errors(from_dataset(run))["paint"]["mean"]) < 0.003
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]
    for index in range(3):
        raw = xr.load_dataset(path, group=f"raw/{index:03d}")
        wave = coatwave.demodulate(raw.frames.values, raw.time.values, raw.frequency, switch_on=0)
        assert np.nanmedian(wave.amplitude / run.amplitude[index]) == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="nothing to resume"):
        coatwave.sweep(recipe, rig, path, reference=reference, resume=True)


def test_a_full_disk_leaves_the_last_whole_file(tmp_path, monkeypatch):
    write, calls = Path.write_bytes, []

    def fill_up(path, data):
        calls.append(path)
        write(path, data if len(calls) == 1 else data[:1000])
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(OSError, match=r"run\.nc"):
        coatwave.dry_run(small_recipe(), tmp_path / "run.nc")
    assert xr.load_dataset(tmp_path / "run.nc").frequency.values.tolist() == [2.3]
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]


def test_a_frequency_that_lost_frames_is_repeated_then_failed(tmp_path, caplog):
    recipe = small_recipe(sweep='frequencies = ["4.7 Hz", "9.1 Hz"]')
    stage, rig, reference = staged(recipe)
    start, losses = stage.bench.source.start, iter([0.3, 0.0, 0.3, 0.3, 0.3])

    def start_losing():
        stage.bench.preset = replace(stage.bench.preset, lost_frames=next(losses))
        start()

    stage.bench.source.start = start_losing
    with pytest.raises(coatwave.DeviceError, match=r"9\.1 Hz failed 3 times.*lost"):
        coatwave.sweep(recipe, rig, tmp_path / "run.nc", reference=reference)
    assert "Repeating 4.7 Hz" in caplog.text
    assert xr.load_dataset(tmp_path / "run.nc").lost_frames.values.tolist() == [0]


def test_users_bring_their_own_devices(tmp_path):
    stage, recipe = rehearsal(small_recipe()), small_recipe()
    (tmp_path / "rig.toml").write_text(stage.rig.text)
    rig = coatwave.load_rig(tmp_path / "rig.toml", camera=stage.rig.camera, source=stage.rig.source)
    assert coatwave.reference(recipe, rig).camera == "Simulated cooled camera"


def test_a_part_warmer_than_the_calibrations_samples_is_less_certain(tmp_path):
    calibration = (
        '[calibration]\ndate = "2031-02-03"\nsamples = ["P1"]\nproperties = ["paint.diffusivity"]\n'
        'covariance = [[1e-4]]\nranges = [["30 um", "90 um"]]\n'
        'temperatures = ["19 degC", "24 degC"]'
    )
    recipe = small_recipe(dry_run='part = "even"', more=calibration)
    run = coatwave.dry_run(recipe, tmp_path / "run.nc")
    assert 293.15 < run.part_temperature < 297  # the bench's room, and the light's heat
    hot = coatwave.analyse(recipe, run.assign_attrs(part_temperature=323.15))
    assert coatwave.readings(run)[0].std < 1e-6 < 4e-6 < coatwave.readings(hot)[0].std
    assert "The part is at 50 °C" in hot.guess
