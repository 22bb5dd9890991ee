"""frequencies = "auto", and the live steps."""

import pytest

from acquisition import CameraInfo, Step
from coatwave.config.rig import RigFile
from coatwave.measuring.dry_runs import rehearsal
from coatwave.measuring.steps import live_steps, sweep_steps
from coatwave.planning.windows import periods_of
from processing import is_resolvable
from tests.coatwave.planning.recipes import AUTO, NARROW, bench_plan, even_recipe

SOURCE = {"kind": "led", "off_level": "0 V", "max_level": "1 V", "input_impedance": "high"}
RIG = RigFile.model_validate({"source": SOURCE | {"irradiance": "8 kW/m^2"}})


def camera(frame_rate=100.0, exposure=1e-3):
    return CameraInfo((24, 32), frame_rate, exposure)


def seconds(steps):
    return sum(step.settling + step.duration for step in steps)


@pytest.mark.parametrize("rate", [9.0, 29.97, 59.94, 125.0, 383.0])
def test_the_last_digits_of_the_camera_do_not_matter(rate):
    recipe = even_recipe(f'{AUTO}\nduration = "40 s"')
    steps = sweep_steps(recipe, RIG, camera(rate))
    for factor in (0.9996, 1.0004):
        assert sweep_steps(recipe, RIG, camera(rate * factor, 1e-3 * factor)) == steps
    assert 38 < seconds(steps) <= 40 + 1e-9
    assert steps[-1].frequency >= 3 * steps[0].frequency
    for step in steps:
        assert step.frequency == float(f"{step.frequency:.3g}")
        assert is_resolvable(step.frequency, rate, step.duration)


def test_the_time_holds_without_the_fundamental():
    table = f'{AUTO}\nduration = "10 s"\nwaveform = "square"\nharmonics = [3]'
    assert 9.5 < seconds(sweep_steps(even_recipe(table), RIG, camera())) <= 10 + 1e-9


def test_a_slow_source_or_a_long_exposure_keeps_frequencies_low():
    thin = NARROW.replace("60 um", "15 um").replace('"40 um", "90 um"', '"10 um", "25 um"')
    recipe = even_recipe(stack=thin)
    lamp = RigFile.model_validate({"source": SOURCE | {"kind": "lamp", "irradiance": "8 kW/m^2"}})
    assert sweep_steps(recipe, RIG, camera())[-1].frequency > 80
    assert sweep_steps(recipe, RIG, camera(exposure=9e-3))[-1].frequency < 70
    assert sweep_steps(recipe, lamp, camera())[-1].frequency < 40


@pytest.mark.parametrize(("precision", "relative"), [("0.8 %", True), ("0.4 um", False)])
def test_a_precision_is_reached_with_little_to_spare(precision, relative):
    forecast = bench_plan(even_recipe(f'{AUTO}\nprecision = "{precision}"', stack=NARROW)).proposed
    worst = forecast.relative_std.max() / 0.008 if relative else forecast.std.max() / 0.4e-6
    assert 0.93 < worst <= 1


def test_a_precision_out_of_reach_is_refused_with_the_best_possible():
    recipe = even_recipe(f'{AUTO}\nprecision = "0.001 %"')
    with pytest.raises(ValueError, match=r"cannot be reached.* is [\d.]+ % for paint"):
        sweep_steps(recipe, RIG, camera())


def test_a_precision_that_rests_on_assumed_figures_is_said(caplog):
    sweep_steps(even_recipe(f'{AUTO}\nprecision = "3 %"', stack=NARROW), RIG, camera())
    assert "gives no camera.noise" in caplog.text


def test_a_monitor_gets_one_frequency_where_one_will_do():
    narrow, wide = even_recipe(stack=NARROW, more="[monitor]"), even_recipe(more="[monitor]")
    rig = rehearsal(narrow).rig.tables
    # Over a twentyfold range the phase at any one frequency turns back.
    for recipe, one_will_do in ((narrow, True), (wide, False)):
        steps = live_steps(recipe, rig, camera())
        assert (len(steps) == 1) is one_will_do
        assert steps == sweep_steps(recipe, rig, camera())
        # Telling 200 µm from a bare spot takes a slow wave, and two doublings of the time.
        assert seconds(steps) <= (5 if one_will_do else 20) + 1e-9


@pytest.mark.parametrize("sweep", [AUTO, 'frequencies = ["0.53 Hz", "6.7 Hz", "43.1 Hz"]'])
def test_live_steps_are_among_those_of_the_reference(sweep):
    recipe = even_recipe(sweep, stack=NARROW)
    (step,) = live_steps(recipe, RIG, camera())
    assert step in sweep_steps(recipe, RIG, camera())
    assert 3 < step.frequency < 15  # a diffusion length near the thickness
    assert periods_of(step) >= 3


def test_live_steps_are_among_a_sessions_own():
    steps = [Step(frequency, 0.7, 20 / frequency) for frequency in (1.3, 6.1, 31.0)]
    assert live_steps(even_recipe(stack=NARROW), RIG, camera(), steps) == [steps[1]]


def test_live_steps_leave_out_what_the_fit_excludes():
    sweep = 'frequencies = ["4.3 Hz", "6.7 Hz"]'
    recipe = even_recipe(sweep, stack=NARROW, more='[fit]\nexclude = ["6.7 Hz"]')
    assert [step.frequency for step in live_steps(recipe, RIG, camera())] == [4.3]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ('frequencies = "2 Hz"', 'list in square brackets.*or "auto"'),
        (f"{AUTO}\nperiods = 5", "chooses the periods"),
        (f'{AUTO}\nduration = "5 s"\nprecision = "1 %"', "Keep one"),
        ('frequencies = ["2 Hz"]\nduration = "5 s"', 'go with frequencies = "auto"'),
        (f"{AUTO}\nprecision = 0.01", 'has no unit.*"1 %" or "0.5 um"'),
        (f'{AUTO}\nduration = "0 s"', "outside the possible range"),
    ],
)
def test_mistakes_in_the_table_are_named(sweep, message):
    with pytest.raises(ValueError, match=rf"line \d+, sweep.*{message}"):
        even_recipe(sweep)


@pytest.mark.parametrize(
    ("sweep", "timing", "kind", "settling"),
    [
        ('["5 Hz"]\nperiods = 5', "clock", "led", 0.0),
        ('["5 Hz"]\nperiods = 5', "trigger", "led", 0.1),  # for a line through the timestamps
        ('["5 Hz"]\nperiods = 20', "trigger", "led", 0.5),
        ('["5 Hz"]\nperiods = 5', "clock", "lamp", 0.2),
        ('["5 Hz"]\nperiods = 5', "patch", "lamp", 1.5),
        ('["5 Hz"]\nperiods = 2', "clock", "led", 0.4),
        ('["5 Hz"]\nperiods = 5\nsettling_periods = 3', "clock", "led", 0.6),
        ('["5 Hz"]', "clock", "led", 0.4),
    ],
)
def test_settling_is_what_the_rig_needs_or_the_recipe_asks(sweep, timing, kind, settling):
    timing = {"mode": timing} | ({"patch": [0, 0, 4, 4]} if timing == "patch" else {})
    rig = RigFile.model_validate({"source": SOURCE | {"kind": kind}, "timing": timing})
    (step,) = sweep_steps(even_recipe(f"frequencies = {sweep}"), rig, camera())
    assert step.settling == pytest.approx(settling)
