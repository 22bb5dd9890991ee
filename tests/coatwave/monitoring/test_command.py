"""The real process, in real time."""

import csv
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from typer.testing import CliRunner

from coatwave.cli import app
from tests.coatwave.monitoring.rigs import recipe_text

# The command itself, with a source that tells on stderr what is done to it.
TELLING = """
import sys
from coatwave.cli import main
from simulators.devices import BenchSource

def telling(method):
    def told(source):
        method(source)
        print(f"source {method.__name__}", file=sys.stderr, flush=True)
    return told

BenchSource.start, BenchSource.off = telling(BenchSource.start), telling(BenchSource.off)
main()
"""


@contextmanager
def monitoring(folder):
    """Gives the process and the number of its first result, once that is printed."""
    command = [sys.executable, "-c", TELLING, "monitor", "line.toml", "--dry-run", "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, cwd=folder, encoding="utf-8", errors="replace", **pipes
    ) as child:
        try:
            assert child.stdout.readline().startswith("Monitor at http://127.0.0.1:")
            assert child.stdout.readline().startswith("SIMULATED")
            line = child.stdout.readline()
            assert "SIMULATED  all, paint:" in line
            yield child, int(line.split()[0])
        finally:
            child.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_signals_turn_the_source_off_and_history_survives_a_kill(tmp_path, monkeypatch):
    (tmp_path / "line.toml").write_text(recipe_text(), encoding="utf-8")
    with monitoring(tmp_path) as (child, first):
        numbers = [first]
    for number in (signal.SIGTERM, signal.SIGINT):
        with monitoring(tmp_path) as (child, first):
            numbers.append(first)
            child.send_signal(number)
            told = child.communicate(timeout=60)[1]
        assert child.returncode == 130
        assert "source off" in told.rpartition("source start")[2]
        assert "Traceback" not in told
    assert 1 == numbers[0] < numbers[1] < numbers[2]

    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["monitor", "line.toml", "--dry-run", "--export", "all.csv"])
    assert done.exit_code == 0
    with (tmp_path / "all.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {int(row["sequence"]) for row in csv.DictReader(file)} >= set(numbers)


@pytest.mark.parametrize(
    ("more", "flags", "remedy"),
    [
        ("", [], "either --rig"),
        ("", ["--export", "all.csv"], "no such history"),
        ("", ["--dry-run", "--port", "0", "--history", "nowhere/h.sqlite"], "no folder"),
        ("[monitor]\nretention = 30", ["--dry-run"], "has no unit"),
        ('[monitor]\ntoken = "secret"', ["--dry-run"], "unknown key"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, monkeypatch, more, flags, remedy):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.toml").write_text(recipe_text(more=more), encoding="utf-8")
    done = CliRunner().invoke(app, ["monitor", "line.toml", *flags])
    assert done.exit_code == 2
    assert remedy in done.output
