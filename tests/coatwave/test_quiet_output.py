"""A clean result prints its table and its verdict, and `--verbose` prints the rest."""

import json

import numpy as np
import pytest
import typer.main

from coatwave.cli import app
from coatwave.run import netcdf
from inversion import Flag
from tests.coatwave.recipes import PAINT, cli, recipe_text

STACK = PAINT.replace('"0.12 mm^2/s"', '"0.12 mm^2/s ± 2 %"')
LIMITS = '[[tolerance]]\nmin = "30 um"\nmax = "100 um"\n'
LEFT = '[[region]]\nname = "left"\nrectangle = [0, 0, 16, 24]\n'


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A good part, of which the right half has no signal; and what its sweep printed."""
    folder = tmp_path_factory.mktemp("quiet")
    text = recipe_text(stack=STACK, dry_run='part = "even"', more=LEFT + LIMITS)
    (folder / "left.toml").write_text(text, encoding="utf-8")
    (folder / "all.toml").write_text(text.replace(LEFT, ""), encoding="utf-8")
    said = cli("sweep", folder / "left.toml", "--dry-run", "-o", folder / "whole.nc")
    run = netcdf.load(folder / "whole.nc")
    flags = np.zeros(run.shape, np.uint16)
    flags[:, 16:] = Flag.NO_SIGNAL
    netcdf.save(run.with_flags(flags), folder / "half.nc")
    return folder, said


def test_a_clean_pass_has_no_note_and_two_lines_of_progress(swept):
    _, said = swept
    assert said.stdout.splitlines()[-1] == "Verdict: PASS"
    assert "pixels" not in said.stdout
    assert [line.split()[0] for line in said.stderr.splitlines()] == [
        "Reference:",
        "Sweep:",
        "Wrote",
    ]


def test_details_are_behind_verbose_and_always_in_json(swept):
    folder, _ = swept
    command = "invert", folder / "left.toml", folder / "half.nc"
    assert "would shrink" in cli(*command, "--verbose").stderr
    quiet = cli(*command, "--json")
    assert quiet.stderr == ""
    assert "would shrink" in json.loads(quiet.stdout)["remarks"][-1]


def test_only_flagged_pixels_inside_the_regions_count(swept):
    folder, _ = swept
    left = cli("invert", folder / "left.toml", folder / "half.nc", "--verbose")
    assert "384 pixels in the regions" in left.stdout
    assert "are flagged" not in left.stderr
    whole = cli("invert", folder / "all.toml", folder / "half.nc")
    assert "% of the points are flagged no_signal" in whole.stderr


def test_every_command_takes_verbose():
    for name, command in typer.main.get_command(app).commands.items():
        assert any("--verbose" in option.opts for option in command.params), name
