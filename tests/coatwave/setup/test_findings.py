"""The test's figures against the bench's own, which the rig file is not told."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest

from _coatwave_errors import InputError
from acquisition import CameraInfo
from coatwave.config.edits import put
from coatwave.config.rig import Rig
from coatwave.examples import example_text
from coatwave.setup.aiming import aim
from coatwave.setup.draft import Draft, Text
from coatwave.setup.findings import find
from coatwave.setup.proposals import clear_frame_rate, is_jittery, propose
from coatwave.setup.trial import run_trial
from simulators import IDEAL, PRESETS, Bench, Sample
from tests.coatwave.recipes import NO_EFFECTS, recipe_text

PATCH = (20, 0, 12, 8)


def tried(preset, mode="trigger", world=IDEAL, source="", before=lambda bench: None, **flaws):
    preset = replace(PRESETS[preset], **flaws)
    bench = Bench(preset, (24, 32), world=world, patch=PATCH if mode == "patch" else None)
    bench.place(Sample((), 560.0), reference=True)
    text = (
        f'[source]\nkind = "{preset.source_kind}"\noff_level = "0 V"\ninput_impedance = "high"\n'
        f'max_level = "{preset.limits.max_level} V"\n{source}\n[timing]\nmode = "{mode}"\n'
    ) + f"patch = {list(PATCH)}\n" * (mode == "patch")
    recipe = Text("recipe", "recipe", recipe_text(more=NO_EFFECTS))
    draft = Draft.of(recipe, Text("rig file", "rig", text))
    rig = Rig(bench.camera, bench.source, text, "rig", draft.rig)
    bench.camera.connect(mode)
    dark = bench.expose(0.0)
    trial = run_trial(draft.recipe, rig, 1.0, dark, lambda *_: before(bench))
    assert bench.highest_voltage <= preset.limits.max_level
    assert trial.seconds < 30
    return draft, trial


def test_an_led_and_a_slow_detector():
    draft, trial = tried("cooled", noise=0.035, irradiance=3000.0, detector_time_constant=0.012)
    found = find(trial, draft.rig, [])
    assert found.figures.noise == pytest.approx(0.035, rel=0.1)
    assert found.figures.irradiance == pytest.approx(3000, rel=0.1)
    assert found.figures.detector_lag == pytest.approx(0.012, rel=0.1)
    assert found.delay == pytest.approx(math.atan(math.tau * 9.7 * 0.012) / math.tau / 9.7, rel=0.1)
    assert 0.7 < found.evenness < 0.9  # the bench's corners lack 30 %
    assert not is_jittery(found)
    assert [(ripple.frequency, ripple.seen) for ripple in found.ripples] == [(120, False)]

    made = propose(draft, found, ["frequencies"])
    assert (made.draft.rig.camera.frame_rate, made.draft.recipe.text) == (87, draft.recipe.text)
    assert made.draft.rig.camera.noise == pytest.approx(0.035, rel=0.1)

    # The reference sample stays cool at this power, but a free foil would not.
    foil = Text("recipe", "foil", example_text("electrode").replace("25 %", "100 %"))
    assert propose(Draft.of(foil, draft.rig_file), found).draft.recipe.sweep.power < 1
    gentle = draft.changed([put("sweep", "power", "10 %")])
    assert propose(gentle, found).draft.recipe.sweep.power == 0.1

    counts_only = replace(trial, info=replace(trial.info, kelvin=None))
    figures = find(counts_only, draft.rig, []).figures
    assert figures.irradiance / figures.noise == pytest.approx(3000 / 0.035, rel=0.15)


def test_a_lamp_with_a_patch_and_a_limit():
    limit = 'max_temperature = "50 degC"'
    draft, trial = tried(
        "bolometer", "patch", IDEAL, limit, frame_rate=57.0, source_time_constant=0.06
    )
    found = find(trial, draft.rig, [])
    assert found.figures.source_lag == pytest.approx(0.06, rel=0.15)
    assert found.figures.noise == pytest.approx(0.05, rel=0.15)
    assert found.figures.irradiance == pytest.approx(5000, rel=0.2)
    made = propose(draft, found).draft
    assert made.rig.camera.frame_rate == 57
    assert made.recipe.sweep.frequencies != draft.recipe.sweep.frequencies
    cooler = draft.changed(rig=[put("source", "max_temperature", "35 degC")])
    assert propose(cooler, found).draft.recipe.sweep.power < 0.8


def test_mains_ripple_and_a_short_lag_are_found_at_their_sizes():
    world = IDEAL.with_sizes({"mains_ripple": 0.05})
    draft, trial = tried(
        "cooled", world=world, source_kind="lamp", frame_rate=87.0, source_time_constant=1e-3
    )
    found = find(trial, draft.changed(rig=[put("source", "kind", "led")]).rig, [])
    assert found.figures.source_lag == pytest.approx(1e-3, rel=0.2)  # too short for amplitudes
    (ripple,) = (one for one in found.ripples if one.seen)
    kelvin = 0.05 * 4000 / 2 * 0.85 / (560 * math.sqrt(math.tau * 100))  # 0.85 of the peak's light
    assert (ripple.frequency, ripple.amplitude * 0.01) == (100, pytest.approx(kelvin, rel=0.2))


def test_jitter_is_counted_and_never_hidden():
    delays = iter(np.random.default_rng(0).uniform(0, 2e-3, 10_000))

    def jitter(bench):
        bench.preset = replace(bench.preset, trigger_delay=next(delays))

    draft, trial = tried("cooled", before=jitter)
    found = find(trial, draft.rig, [])
    assert 0.5 < math.degrees(found.jitter) < 5  # 0.6 ms RMS is 2° at 9.7 Hz
    made = propose(draft, found).draft
    assert made.recipe.tables.reference.repeats == 3
    assert made.rig.timing == draft.rig.timing


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"irradiance": 0.0}, "no clear wave"),
        ({"saturation": 30000, "uneven_lighting": 0.9}, "saturated"),
    ],
)
def test_a_dark_or_saturated_test_gives_no_figures(flaw, words):
    draft, trial = tried("cooled", **flaw)
    with pytest.raises(InputError, match=words):
        find(trial, draft.rig, [])


@pytest.mark.parametrize("rate", [25, 30, 50, 60, 100, 120])
def test_the_proposed_frame_rate_divides_no_ripple(rate):
    clear = clear_frame_rate(rate)
    assert rate / 2 < clear < rate
    assert all(abs(math.remainder(ripple, clear)) > 1 for ripple in (100, 120))


def test_focus_rises_with_sharpness_and_not_with_contrast_or_noise():
    info, card = CameraInfo((96, 128), 50.0, saturation=9000), np.zeros((96, 128))
    card[30:70, 40:90] = 1
    noise = np.random.default_rng(0).normal(8000, 5, card.shape)

    def seen(blur, contrast):
        return aim((contrast * cv2.GaussianBlur(card, (0, 0), blur) + noise).astype("u2"), info)

    sharp, soft, blurred = (seen(blur, 300).focus for blur in (0.5, 1.5, 4))
    assert sharp > 1.3 * soft > 1.3**2 * blurred
    assert seen(1.5, 900).focus == pytest.approx(soft, rel=0.1)
    assert seen(1.5, 0).focus is None
    assert seen(0.3, 2000).saturated == pytest.approx(card.mean(), rel=0.02)
