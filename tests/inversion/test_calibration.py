import logging
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibrated_parts import CASES, computed, random_truth
from benchmarks.random_parts import COATS, COLOURS, SUBSTRATES, Part, waves
from inversion import Calibrated, Flag, Layer, Stack, Substrate, invert, response_and_slope
from inversion.calibration.inputs import samples_from_arrays
from inversion.calibration.study import Task, calibrate, study
from inversion.posterior import Groups, estimate
from inversion.properties import properties_of, with_properties
from inversion.stages import up_to

NOISE = np.radians(0.05)
STEEL, AIR = Substrate("steel", 13000), Substrate("air", 5.5)
TEN = np.geomspace(0.5, 64, 10)
STEPS = np.linspace(40e-6, 80e-6, 6)[:, None]


def coat(name, diffusivity, effusivity, nominal=50e-6, bounds=(10e-6, 200e-6)):
    return Layer(name, nominal, bounds=bounds, diffusivity=diffusivity, effusivity=effusivity)


PAINT = Stack([coat("paint", 1.2e-7, 600)], STEEL)
GUESS = with_properties(PAINT, {"paint.diffusivity": 3e-7, "paint.effusivity": 250})
TWO = Stack([coat("top", 1.1e-7, 500), coat("primer", 3e-7, 1250)], STEEL)


def phases(truth, thickness, rng=None, frequencies=TEN, noise=NOISE):
    clean = np.angle(response_and_slope(truth, frequencies, np.transpose(thickness))[0]).T
    return clean + noise * (rng or np.random.default_rng(1)).standard_normal(clean.shape)


def guessed(truth, rng):
    """Every property but the substrate's is a factor 2 to 3 off."""
    own = {n: v for n, v in properties_of(truth).items() if not n.startswith("substrate")}
    return with_properties(
        truth, {n: v * rng.uniform(2, 3) ** rng.choice([-1, 1]) for n, v in own.items()}
    )


def six_samples(rng, low, high):
    return np.array([rng.permutation(np.linspace(*ends, 6)) for ends in np.c_[low, high]]).T


def unseen_errors(stack, truth, rng, low, high, frequencies=TEN, noise=NOISE, count=25):
    """Relative errors and errors in stated standard deviations, (sample, layer); and the fit."""
    true = rng.uniform(low, high, (count, len(low)))
    fit = invert(stack, frequencies, phases(truth, true, rng, frequencies, noise).T, noise)
    error = fit.thickness.T - true
    return error / true, error / fit.thickness_std.T, fit


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def test_two_layers_are_within_2_percent_and_their_intervals_hold():
    low, high, found, ideal = [25e-6] * 2, [65e-6] * 2, [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        known = six_samples(rng, low, high)
        stack = calibrate(guessed(TWO, rng), TEN, phases(TWO, known, rng), known).stack
        found.append(unseen_errors(stack, TWO, np.random.default_rng(100 + seed), low, high)[:2])
        ideal.append(unseen_errors(TWO, TWO, np.random.default_rng(100 + seed), low, high)[0])
    errors, sigmas = np.concatenate(found, axis=1)
    assert rms(errors) < 0.02
    assert (rms(errors, 0) < 1.2 * rms(np.concatenate(ideal), 0)).all()
    coverage = (np.abs(sigmas) < 1.96).mean(axis=0)
    assert ((coverage > 0.9) & (coverage < 0.99)).all()


def test_the_uncertainty_of_known_thicknesses_reaches_later_results():
    # Six gauges of 2 % leave the scale uncertain by 2 % / √6, however good the phases are.
    sigmas = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        gauged = STEPS * (1 + 0.02 * rng.standard_normal(STEPS.shape))
        measured = phases(PAINT, STEPS, rng, noise=NOISE / 10)
        stack = calibrate(PAINT, TEN, measured, gauged, thickness_std=0.02 * gauged).stack
        _, sigma, fit = unseen_errors(
            stack, PAINT, rng, [40e-6], [80e-6], noise=NOISE / 10, count=1
        )
        sigmas.append(sigma)
        share = fit.thickness_systematic_std / fit.thickness
        assert share.item() == pytest.approx(0.02 / np.sqrt(6), rel=0.05)
    assert 0.7 < rms(sigmas) < 1.3


def test_unstated_scatter_of_the_gauge_is_found_and_carried():
    gauged = STEPS * (1 + 0.02 * np.array([[1], [-1], [-1], [1], [1], [-1]]))
    found = calibrate(GUESS, TEN, phases(PAINT, STEPS), gauged)
    assert "disagree with the phases by 2.2 %" in found.warnings[0]  # 2 % × √(6/5)
    assert found.left_out == ()
    fit = invert(found.stack, TEN, phases(PAINT, [[60e-6]])[0], NOISE)
    assert 0.02 < fit.thickness_systematic_std[0] / 60e-6 < 0.03


@pytest.mark.parametrize(
    ("layer", "frequencies", "held"),
    [
        (coat("film", 1.2e-7, 600, 100e-6, (30e-6, 300e-6)), np.geomspace(0.5, 20, 8), False),
        (coat("slab", 4e-6, 8000, 1e-3, (0.3e-3, 3e-3)), np.geomspace(5, 100, 8), True),
    ],
)
def test_a_free_standing_layer_calibrates(layer, frequencies, held):
    truth, rng = Stack([layer], AIR), np.random.default_rng(0)
    low, high = [0.6 * layer.thickness], [1.2 * layer.thickness]
    known = six_samples(rng, low, high)
    found = calibrate(
        guessed(truth, rng), frequencies, phases(truth, known, rng, frequencies), known
    )
    assert found.stack.layers[0].diffusivity == pytest.approx(layer.diffusivity, rel=0.01)
    # Only a thin film loses enough heat to the air to contradict a wrong effusivity.
    assert (f"{layer.name}.effusivity" in found.held) == held
    errors, sigmas, _ = unseen_errors(found.stack, truth, rng, low, high, frequencies)
    assert rms(errors) < 0.02
    assert rms(sigmas) < 1.5


def test_a_foil_is_held_and_its_wrong_guess_does_no_harm():
    foil = Layer("foil", 10e-6, diffusivity=97e-6, effusivity=24000)
    truth = Stack([coat("electrode", 4e-7, 1400, 75e-6), foil], AIR)
    hertz, rng = np.array([3.1, 6.7, 11.3, 19.1]), np.random.default_rng(0)
    measured = phases(truth, STEPS, rng, hertz)
    found = calibrate(with_properties(truth, {"electrode.effusivity": 600}), hertz, measured, STEPS)
    assert set(found.held) == {"foil.diffusivity", "foil.effusivity", "substrate.effusivity"}
    assert found.stack.layers[0].effusivity == pytest.approx(1400, rel=0.02)
    wrong = calibrate(guessed(truth, rng), hertz, measured, STEPS).stack
    errors, sigmas, _ = unseen_errors(wrong, truth, rng, [40e-6], [80e-6], hertz)
    assert rms(errors) < 0.01
    assert rms(sigmas) < 1.5


def test_four_alike_layers_give_an_honest_total():
    properties = [(1.1e-7, 520, 40e-6), (1.8e-7, 750, 15e-6), (2.5e-7, 1000, 30e-6)]
    layers = [
        coat(str(i), a, e, nominal, (nominal / 2, nominal * 2))
        for i, (a, e, nominal) in enumerate([*properties, (1.6e-7, 700, 20e-6)])
    ]
    truth, rng = Stack(layers, STEEL), np.random.default_rng(0)
    nominal = np.array([layer.thickness for layer in layers])
    known = six_samples(rng, 0.7 * nominal, 1.3 * nominal)
    stack = calibrate(guessed(truth, rng), TEN, phases(truth, known, rng), known).stack
    true = nominal * rng.uniform(0.8, 1.2, (100, 4))
    fit = invert(stack, TEN, phases(truth, true, rng).T, NOISE)
    assert np.mean(fit.flags & Flag.NOT_RESOLVED != 0) > 0.9
    assert np.mean(np.abs(fit.total - true.sum(axis=1)) < 2 * fit.total_std) > 0.9


def test_a_guess_that_the_samples_cannot_check_stays_in_the_uncertainty():
    # At high frequencies the primer hides the steel, so its diffusivity does not show.
    truth = replace(
        TWO, layers=[TWO.layers[0], replace(TWO.layers[1], thickness=150e-6, bounds=None)]
    )
    guess = with_properties(truth, {"primer.diffusivity": 1.2e-7})
    high, low = np.geomspace(150, 600, 6), np.geomspace(2, 20, 6)
    known = STEPS / 5
    found = calibrate(guess, high, phases(truth, known, None, high), known, phase_std=NOISE)
    assert found.held["primer.diffusivity"] == "these phases hardly depend on it"
    assert found.stack.layers[1].diffusivity == 1.2e-7
    hidden, seen = (
        unseen_errors(found.stack, truth, np.random.default_rng(0), [12e-6], [16e-6], hertz)
        for hertz in (high, low)
    )
    assert rms(hidden[0]) < 0.01
    assert rms(hidden[1]) < 1.5
    assert (seen[2].thickness_systematic_std > 0.05 * seen[2].thickness).all()


def test_the_substrate_is_held_unless_another_effusivity_is():
    measured = phases(PAINT, STEPS)
    found = calibrate(GUESS, TEN, measured, STEPS)
    assert found.stack.substrate == STEEL
    assert "ratios" in found.held["substrate.effusivity"]
    assert found.stack.calibrated.ranges == ((40e-6, 80e-6),)
    assert found.warnings == ()
    guess = with_properties(PAINT, {"substrate.effusivity": 5000})
    found = calibrate(guess, TEN, measured, STEPS, hold=["paint.effusivity"])
    assert found.stack.layers[0].effusivity == 600
    assert found.stack.substrate.effusivity == pytest.approx(13000, rel=0.02)


@pytest.mark.parametrize(
    "hold", [("paint.effusivity", "substrate.effusivity"), ("paint.diffusivity",)]
)
def test_a_wrong_value_held_by_the_user_is_named_and_widens_the_results(hold):
    found = calibrate(GUESS, TEN, phases(PAINT, STEPS), STEPS, hold=hold)
    assert hold[0] in found.warnings[0]
    _, sigmas, fit = unseen_errors(found.stack, PAINT, np.random.default_rng(0), [40e-6], [80e-6])
    assert ((np.abs(sigmas[:, 0]) < 3) | (fit.flags != 0)).all()


@pytest.mark.parametrize(
    ("name", "value"), [("beam_radius", 0.5e-3), ("paint.penetration_depth", 15e-6)]
)
def test_an_extension_is_fitted_if_given_and_named_if_not(name, value, caplog):
    truth, hertz = with_properties(PAINT, {name: value}), TEN[:8]
    measured = phases(truth, STEPS, None, hertz)
    found = calibrate(with_properties(GUESS, {name: 2.5 * value}), hertz, measured, STEPS)
    assert properties_of(found.stack)[name] == pytest.approx(value, rel=3 * found.fitted[name])
    assert found.misfit == 0

    with caplog.at_level(logging.WARNING, "coatwave"):
        plain = calibrate(GUESS, hertz, measured, STEPS)
    assert plain.misfit > 5 * NOISE
    assert f"try {name.rpartition('.')[2]} = " in caplog.text
    rng = np.random.default_rng(0)
    _, sigmas, fit = unseen_errors(plain.stack, truth, rng, [40e-6], [80e-6], hertz)
    assert np.abs(sigmas).max() < 2
    assert np.mean(fit.flags & Flag.POOR_FIT != 0) > 0.5


@pytest.mark.parametrize(
    ("labels", "wrong"),
    [(STEPS * [[1], [1], [1.3], [1], [1], [1]], (2,)), (STEPS[[0, 3, 2, 1, 4, 5]], (1, 3))],
)
def test_mislabelled_samples_are_named_and_left_out(labels, wrong):
    found = calibrate(GUESS, TEN, phases(PAINT, STEPS), labels)
    assert found.left_out == wrong
    assert f"Sample {wrong[0]} is left out: it looks mislabelled" in found.warnings[0]
    assert found.stack.layers[0].diffusivity == pytest.approx(1.2e-7, rel=0.005)


def test_a_sample_of_another_coating_is_named():
    measured = phases(PAINT, STEPS)
    measured[4] = phases(TWO, [[30e-6, 40e-6]])
    found = calibrate(GUESS, TEN, measured, STEPS, phase_std=NOISE)
    assert found.left_out == (4,)
    assert found.misfit == 0


def test_understated_noise_widens_the_covariance():
    measured = phases(PAINT, STEPS)
    honest = calibrate(GUESS, TEN, measured, STEPS, phase_std=NOISE)
    hopeful = calibrate(GUESS, TEN, measured, STEPS, phase_std=NOISE / 1.8)
    assert "times as much as stated" in hopeful.warnings[0]
    assert hopeful.fitted == pytest.approx(honest.fitted, rel=0.25)


def test_gaps_a_bare_sample_and_flat_thicknesses_are_taken():
    known = np.array([0.0, *STEPS[:, 0]])
    measured = phases(PAINT, known[:, None], noise=0)
    measured[:, 0] = measured[2, 3] = np.nan
    found = calibrate(GUESS, TEN, measured, known, thickness_std=0.001 * known)
    assert properties_of(found.stack) == pytest.approx(properties_of(PAINT), rel=1e-4)


def test_samples_alike_in_one_layer_or_few_are_named():
    known = np.c_[STEPS[::2], [40e-6] * 3]
    warnings = " ".join(calibrate(TWO, TEN, phases(TWO, known), known).warnings)
    assert "all alike in primer" in warnings
    assert "3 samples are too few" in warnings


def test_an_effusivity_does_not_leave_its_physical_range_to_soak_up_a_misfit():
    # A slab that loses far more heat than the plain model knows looks like one of foam.
    slab, hertz = Stack([coat("slab", 4e-7, 1400, 1e-3, (0.3e-3, 3e-3))], AIR), TEN[:6] / 20
    known = 1e-3 * np.linspace(0.6, 1.2, 4)[:, None]
    measured = phases(with_properties(slab, {"slab.effusivity": 14}), known, None, hertz)
    found = calibrate(slab, hertz, measured, known, phase_std=NOISE)
    assert found.stack.layers[0].effusivity == 1400
    assert "heat capacity" in found.held["slab.effusivity"]
    assert found.misfit > NOISE


def test_a_delay_is_named():
    late = phases(PAINT, STEPS) - 2 * np.pi * TEN * 2e-4
    assert "A delay explains it" in calibrate(GUESS, TEN, late, STEPS).warnings[0]


def test_a_stack_that_states_terms_has_its_effects_fitted_and_inverts_honestly():
    real = {"substrate.thickness": 0.8e-3, "infrared_depth": 12e-6, "glow": 0.02}
    truth, rng = with_properties(PAINT, real), np.random.default_rng(0)
    gauged = STEPS * (1 + 0.01 * rng.standard_normal(STEPS.shape))
    guess, measured = with_properties(GUESS, {"glow": 0.02}), phases(truth, STEPS)
    found = calibrate(guess, TEN, measured, gauged, phase_std=NOISE, thickness_std=0.01 * gauged)
    assert found.warnings == ()
    assert found.stack.stated_effects["glow"] == 0.02
    assert found.stack.substrate.thickness == pytest.approx(0.8e-3, rel=0.2)
    _, sigmas, fit = unseen_errors(found.stack, truth, rng, [40e-6], [80e-6])
    assert not fit.flags.any()
    assert np.abs(sigmas).max() < 3
    # Six gauges of 1 % leave 0.4 %, and the effects add little to that.
    share = fit.thickness_systematic_std / fit.thickness
    assert 0.0035 < share.min() < share.max() < 0.01


@pytest.mark.parametrize("case", ["mixture with clear coat", "powder on sheet"])
def test_six_panels_calibrate_a_real_part(case):
    outcome = computed(with_properties(*CASES[case]), seed=0)
    assert abs(outcome.error[0]) < 0.015
    assert outcome.std[0] < 0.012
    assert (np.abs(outcome.error) < 3 * outcome.std).all()
    assert not outcome.warned


def test_after_one_coupon_a_part_that_only_looked_plainer_is_widened_and_not_flagged():
    outcome = computed(random_truth(59), seed=59, panels=1)  # a clear coat, and glare
    assert (np.abs(outcome.error) < 2 * outcome.std).all()


def test_runs_with_one_reference_do_not_average_its_noise_away():
    def uncertainty(references):
        samples = samples_from_arrays(PAINT, TEN, phases(PAINT, STEPS), STEPS, NOISE, None)
        samples = [
            replace(s, common=np.full(10, 20 * NOISE), run=s.name, reference_id=reference)
            for s, reference in zip(samples, references, strict=True)
        ]
        return study(Task(PAINT, effects=False), samples).calibration.fitted["paint.diffusivity"]

    # Half of the variance is the reference's: (1/2 + 1/12) against 1/6, at the most.
    assert 1.1 < uncertainty("aaaaaa") / uncertainty("abcdef") < np.sqrt(3.5)


GOOD = phases(PAINT, STEPS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phases": GOOD[:0], "thicknesses": STEPS[:0]}, "too few samples"),
        ({"phases": GOOD.T}, r"\(sample, frequency\)"),
        ({"thicknesses": STEPS.T}, r"\(sample, fitted layer\)"),
        ({"phases": np.degrees(GOOD)}, "radians"),
        ({"phases": np.exp(1j * GOOD)}, "must be real"),
        ({"thicknesses": STEPS * 1e6}, "in metres"),
        ({"thicknesses": STEPS * np.nan}, "no thickness"),
        ({"phase_std": 0}, "positive"),
        ({"thickness_std": [1e-6] * 5}, "broadcast"),
        ({"thickness_std": 1}, "exceeds its thickness"),
        ({"hold": ["paint.colour"]}, "no property 'paint.colour'"),
        ({"hold": ["paint.diffusivity", "paint.effusivity", "substrate.effusivity"]}, "every"),
        ({"phases": -GOOD}, "sign is reversed"),
        ({"phases": GOOD - np.pi / 4}, "45° are added"),
        ({"phases": np.random.default_rng(0).uniform(-1, 1, GOOD.shape)}, "cannot fit"),
        ({"frequencies": TEN * 2000, "phases": GOOD - phases(PAINT, STEPS, noise=0)}, "follow"),
        ({"phases": GOOD.repeat(17, 0), "thicknesses": STEPS.repeat(17, 0)}, "up to 100"),
    ],
)
def test_what_cannot_calibrate_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        calibrate(PAINT, **{"frequencies": TEN, "phases": GOOD, "thicknesses": STEPS} | changes)


def test_one_panel_of_a_new_colour_beats_the_old_calibration_and_that_panel_alone():
    """On blasted steel, by finite volumes. A pigment moves the properties by 4 %."""
    hertz, noise, rng = np.array([1.1, 2.3, 4.7, 9.1]), np.radians(0.03), np.random.default_rng(0)
    grey = Part(
        (COATS[0],), (60e-6,), SUBSTRATES["steel"], 0.9e-3, COLOURS["grey"], 15, 6e-6, 8e-6, 0.04
    )

    def measured(part, thickness):
        clean = np.angle(waves(replace(part, thickness=(thickness,)), hertz))
        return clean + noise * rng.standard_normal(len(hertz))

    def calibrated(stack, part, panels, gauge):
        known = panels * (1 + gauge * rng.standard_normal(len(panels)))
        found = [measured(part, one) for one in panels]
        samples = samples_from_arrays(stack, hertz, found, known, noise, gauge * known)
        return study(Task(stack), samples).calibration.stack

    old, errors, stds = calibrated(PAINT, grey, np.linspace(36e-6, 96e-6, 6), 0.01), [], []
    for colour in ("black", "red", "white") * 2:
        coat = tuple(COATS[0] * np.exp(rng.normal(0, 0.04, 2)))
        part = replace(grey, colour=COLOURS[colour], coats=(coat,))
        stacks, state = [old], rng.bit_generator.state
        for start in (PAINT, old):
            rng.bit_generator.state = state  # both get the same panel
            stacks.append(calibrated(start, part, np.array([60e-6]), 0.015))
        for true in (42e-6, 88e-6):
            groups = Groups(
                hertz, measured(part, true)[None], noise / 10, noise, np.array([[true]])
            )
            found = [estimate(stack, groups) for stack in stacks]
            errors.append([one.thickness.item() / true - 1 for one in found])
            stds.append([np.linalg.norm([x[0, -1] for x in one.budget.values()]) for one in found])
    assert rms(errors, 0).argmin() == np.median(stds, axis=0).argmin() == 2
    assert (np.abs(errors) < 2.5 * np.array(stds))[:, 2].all()


def test_a_coat_that_no_sample_had_on_top_may_have_any_usual_optics():
    """The primer is rough and lets the camera see into it. The phases come from finite volumes."""
    hertz, noise = np.array([1.1, 2.3, 4.7, 9.1]), np.radians(0.03)
    part = Part((COATS[0],), (60e-6,), SUBSTRATES["steel"], 1.0, COLOURS["grey"], roughness=9e-6)
    conductivity, capacity = COATS[0]
    primer = replace(
        PAINT.layers[0],
        diffusivity=conductivity / capacity,
        effusivity=(conductivity * capacity) ** 0.5,
    )
    known = Calibrated(("surface_loss", "roughness"), np.eye(2) / 100, ((30e-6, 90e-6),) * 2)
    stack = replace(PAINT, layers=(replace(primer, name="top"), primer), calibrated=known)
    phase = np.angle(waves(part, hertz))[None]
    found = estimate(up_to(stack, 1), Groups(hertz, phase, noise / 10, noise, np.array([[60e-6]])))
    std = np.linalg.norm([share[0, -1] for share in found.budget.values()])
    assert abs(found.thickness.item() / 60e-6 - 1) < 2 * std
    assert not found.unlike_samples
