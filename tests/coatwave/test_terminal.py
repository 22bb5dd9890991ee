"""What the command line says on a PC with a narrow code page, or with a broken library."""

import os
import subprocess
import sys

import pytest

from tests.coatwave.recipes import recipe_text

EVERY_HELP = """
import sys
from contextlib import suppress
from coatwave.cli import app, main

for command in app.registered_commands:
    sys.argv[1:] = [command.callback.__name__, "--help"]
    with suppress(SystemExit):
        main()
print("−0.5 ± 2 µm ≥ 3σ, Prüfung 門")
"""


def python(*arguments, folder=None, **variables):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | variables, cwd=folder, capture_output=True)


@pytest.mark.parametrize(
    ("code_page", "last_line"),
    [
        ("cp1252", r"-0.5 ± 2 µm >= 3sigma, Prüfung \u9580"),
        ("gbk", "-0.5 ± 2 um ≥ 3σ, Prüfung 門"),
    ],
)
def test_help_and_results_can_be_sent_to_a_file_in_any_code_page(code_page, last_line):
    result = python("-c", EVERY_HELP, PYTHONIOENCODING=code_page)
    assert (result.returncode, result.stderr) == (0, b"")
    *helps, last = result.stdout.decode(code_page).splitlines()
    assert last == last_line
    assert any(line.startswith("Usage: coatwave study") for line in helps)


def test_a_broken_pint_is_not_reported_as_a_bad_unit(tmp_path):
    (tmp_path / "pint.py").write_text("raise ValueError('too old')", encoding="utf-8")
    (tmp_path / "recipe.toml").write_text(recipe_text(), encoding="utf-8")
    result = python("-m", "coatwave", "plan", "recipe.toml", folder=tmp_path)
    assert result.returncode == 70
    assert b"pint, which converts units, cannot be loaded: ValueError('too old')" in result.stderr
    assert b"Install coatwave again" in result.stderr
    assert b"is not a unit" not in result.stderr
