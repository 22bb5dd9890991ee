"""Drivers from packages, the dialect and the timeout, and a rig that another program holds."""

import os
import textwrap

import pytest

import coatwave
from tests.coatwave.recipes import cli

SOURCE = '[source]\nkind = "led"\noff_level = "0 V"\nmax_level = "5 V"\ninput_impedance = "high"\n'
PACKAGE = """
    from simulators import Bench

    bench = Bench("cooled", (8, 8))

    def camera(slot=0):
        return bench.camera

    def source(limits, card):
        assert limits.max_level == 5.0
        return bench.source
"""


@pytest.fixture
def rig_file(tmp_path, monkeypatch):
    """With a package installed that offers drivers."""
    (tmp_path / "acme_devices.py").write_text(textwrap.dedent(PACKAGE))
    (info := tmp_path / "acme-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[coatwave.cameras]\nacme = acme_devices:camera\nbroken = acme_devices:gone\n"
        "[coatwave.sources]\nacme = acme_devices:source\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("COATWAVE_LOCKS", str(tmp_path / "locks"))

    def write(camera='driver = "acme"', generator='driver = "acme"\noptions = { card = 1 }'):
        path = tmp_path / "rig.toml"
        path.write_text(f"[camera]\n{camera}\n[generator]\n{generator}\n{SOURCE}")
        return path

    return write


def test_the_command_line_uses_drivers_from_a_package_one_program_at_a_time(rig_file):
    result = cli("check", rig_file())
    assert result.exit_code == 0, result.stderr
    assert "Camera: Simulated cooled camera" in result.stdout
    with coatwave.load_rig(rig_file()).station():
        assert "is in use by" in cli("check", rig_file()).stderr


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"camera": 'driver = "acme_devices:camera"'}, "no installed package.*acme, broken"),
        ({"camera": 'driver = "acme"\noptions = { slto = 1 }'}, "slto.*It takes: slot"),
        ({"camera": 'driver = "acme"\nexposure = "1 ms"'}, "does not get exposure"),
        ({"camera": "options = { slot = 1 }"}, "Name its driver"),
        ({"generator": 'driver = "acme"'}, "card"),
        ({"generator": 'resource = "x"\ndialect = "hp"'}, "No generator dialect.*keysight-33500"),
        ({"generator": 'port = "x"\nmodel = "fy6900"\ndialect = "hp"'}, "for a VISA resource"),
        ({"generator": 'resource = "x"\ntimeout = "1 h"'}, "at most 30 s"),
    ],
)
def test_bad_keys(rig_file, tables, words):
    with pytest.raises(ValueError, match=words):
        coatwave.load_rig(rig_file(**tables))


def test_a_driver_that_does_not_load_is_a_device_fault(rig_file):
    with pytest.raises(coatwave.DeviceError, match="'broken' did not load"):
        coatwave.load_rig(rig_file(camera='driver = "broken"'))


def test_dialect_and_timeout_reach_the_driver(lab):
    lab = lab()
    path = lab.folder / "rig.toml"
    keys = '[generator]\ndialect = "Keysight-33500"\ntimeout = "300 ms"'
    path.write_text(path.read_text().replace("[generator]", keys))
    lab.wired.generator.model = "EDU33212A"
    with lab.rig().source as source:
        source.connect("trigger")
        lab.wired.generator.reply_late(1, 0.6)
        with pytest.raises(coatwave.DeviceError, match=r"within 0\.3 s"):
            source.confirm()


def test_no_command_touches_a_rig_that_is_in_use(lab):
    lab = lab()
    recipe, copy = lab.folder / "recipe.toml", lab.folder / "another name.toml"
    copy.write_text((lab.folder / "rig.toml").read_text())
    with lab.rig().station():
        sent = len(lab.wired.generator.transcript), len(lab.wired.camera.writes)
        for command in (
            ["check", copy],
            ["reference", recipe, "--rig", copy, "-o", lab.folder / "reference.nc"],
            ["sweep", recipe, "--rig", copy, "-o", lab.folder / "run.nc"],
        ):
            result = cli(*command)
            assert result.exit_code == 3
            assert f"(process {os.getpid()}, user" in " ".join(result.stderr.split())
        assert (len(lab.wired.generator.transcript), len(lab.wired.camera.writes)) == sent


def test_check_finds_a_frequency_that_fails_and_warns_of_a_generic_camera(lab):
    lab = lab("patch", "jds6600")
    lab.wired.generator.clamp(":w23=230000000,")
    result = cli("check", lab.folder / "rig.toml")
    assert result.exit_code == 3
    assert "instead of 2.3" in " ".join(result.stderr.split())
    assert "9 of 10 bursts" in result.stdout
    assert "no profile of its own" in result.stderr
