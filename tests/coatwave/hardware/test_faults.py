"""After any fault the output is off or the user is told, and finished frequencies open."""

import math
import signal
import subprocess
import sys

import pytest
import xarray as xr

from tests.coatwave.recipes import cli

TWO = 'frequencies = ["4.7 Hz", "9.1 Hz"]\nperiods = 6'
LOUD = "THE SOURCE MAY STILL BE ON"


def sweep_arguments(lab, *more):
    files = [lab.folder / name for name in ("recipe.toml", "rig.toml", "run.nc")]
    return ["sweep", files[0], "--rig", files[1], "-o", files[2], *more]


def in_second_burst(lab, action):
    """Run `action` as the second frequency is fired."""
    generator = lab.wired.generator
    generator.call(r"\*TRG", lambda: generator.call(r"\*TRG", action))


def after_first_burst(lab, arrange):
    generator = lab.wired.generator
    generator.call(r"\*TRG", lambda: generator.call(r"SYST:ERR\?", arrange))


def finished(lab):
    with xr.open_dataset(lab.folder / "run.nc") as run:
        assert run.phase.notnull().mean() > 0.9
        return run.frequency.values.tolist()


@pytest.mark.parametrize(
    "command", ["SOUR1:FREQ ", r"SOUR1:FREQ\?", "OUTP1 ON", r"\*TRG", r"SYST:ERR\?"]
)
def test_link_dropped_for_a_moment(lab, command):
    lab = lab(sweep=TWO)
    after_first_burst(lab, lambda: lab.wired.generator.drop_link(command))
    result = cli(*sweep_arguments(lab))
    assert result.exit_code == 3
    assert not lab.wired.generator.output_on
    assert LOUD not in result.stderr
    assert finished(lab) == [4.7]


def test_link_lost_for_good_is_said_loudly(lab):
    lab = lab(sweep=TWO)
    in_second_burst(lab, lambda: lab.wired.generator.drop_link("OUTP1 OFF", math.inf))
    result = cli(*sweep_arguments(lab))
    assert result.exit_code == 3
    assert lab.wired.generator.output_on
    assert LOUD in result.stderr
    assert lab.wired.generator.signal.cycles is not None  # the burst ends by itself
    assert finished(lab) == [4.7]


def test_timeout_and_late_reply(lab):
    lab = lab(sweep=TWO)
    after_first_burst(lab, lambda: lab.wired.generator.reply_late(r"SOUR1:FREQ\?", 2.5))
    result = cli(*sweep_arguments(lab))
    assert result.exit_code == 3
    assert not lab.wired.generator.output_on
    assert finished(lab) == [4.7]


def test_clamped_setting_is_never_fired_and_resume_completes_the_run(lab):
    lab = lab(sweep=TWO)
    generator = lab.wired.generator

    def clamp_twice():  # a setting that did not take is written once more
        generator.clamp("SOUR1:FREQ ")
        generator.call("SOUR1:FUNC ", lambda: generator.clamp("SOUR1:FREQ "))

    after_first_burst(lab, clamp_twice)
    result = cli(*sweep_arguments(lab))
    assert result.exit_code == 3
    assert "--resume" in result.stderr
    assert lab.wired.generator.commands.count("*TRG") == 1
    assert not lab.wired.generator.output_on

    assert cli(*sweep_arguments(lab, "--resume")).exit_code == 0
    assert lab.wired.generator.commands.count("*TRG") == 2
    assert finished(lab) == [4.7, 9.1]


@pytest.mark.parametrize("silently", [True, False])
def test_camera_gone(lab, silently):
    lab = lab(sweep=TWO)
    in_second_burst(lab, lambda: lab.wired.camera.vanish(silently=silently))
    result = cli(*sweep_arguments(lab))
    assert result.exit_code == 3
    assert not lab.wired.generator.output_on
    assert finished(lab) == [4.7]


def real_process(lab, *more, before=""):
    code = f"{before}\nfrom coatwave.cli import main\nmain()"
    command = [sys.executable, "-c", code, *map(str, sweep_arguments(lab, *more))]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGTSTP"])
def test_signal_to_the_real_process(lab, name):
    lab = lab(sweep=TWO)
    generator = lab.wired.generator
    with real_process(lab) as process:

        def interrupt():
            process.send_signal(getattr(signal, name))

        def twice():
            interrupt()
            generator.call("OUTP1 OFF", interrupt)  # an impatient second one, during "off"

        in_second_burst(lab, twice)
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 130, errors
    assert "Traceback" not in errors
    assert not generator.output_on
    assert finished(lab) == [4.7]


def test_a_killed_process_leaves_a_burst_that_ends_in_the_dark(lab):
    lab = lab(sweep=TWO)
    with real_process(lab) as process:
        in_second_burst(lab, process.kill)
        process.communicate(timeout=120)
    lab.wired.bench.advance(2.0)  # the burst lasts 1.3 s
    assert lab.wired.generator.output_on
    assert not lab.wired.bench.lit
    assert finished(lab) == [4.7]


def test_disk_full_with_the_light_on(lab):
    lab = lab(sweep='frequencies = ["4.7 Hz", "9.1 Hz"]\nperiods = [6, 100]')
    # The second frequency has 1.7 MB of raw frames.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))"
    with real_process(lab, "--keep-frames", before=limit) as process:
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 3, errors
    assert "Free some space" in errors
    assert not lab.wired.generator.output_on
    assert finished(lab) == [4.7]

    assert cli(*sweep_arguments(lab, "--resume")).exit_code == 0
    with xr.open_dataset(lab.folder / "run.nc", group="raw/001") as raw:
        assert len(raw.frames) == pytest.approx(100 / 9.1 * 100, abs=2)
