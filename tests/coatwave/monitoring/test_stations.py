"""Monitors at two stations of a line, and the folder of runs between them."""

import errno
import os
import re
import threading
import time
from pathlib import Path, PureWindowsPath

import pytest

from coatwave import InputError
from coatwave.config.recipe import Recipe
from coatwave.measuring import dry_runs
from coatwave.monitoring import stations
from coatwave.monitoring.jobs import Jobs
from coatwave.monitoring.run_folder import RunFolder
from coatwave.monitoring.stations import Stations
from coatwave.run import netcdf
from tests.coatwave.monitoring.rigs import SEVERAL, TRIGGERED, Stage, recipe_text, wait_for
from tests.coatwave.recipes import cli

DAY = 86400
# A second coat of the same paint: one measurement cannot tell the two apart at all.
TOP = recipe_text().partition("[substrate]")[0].replace('"paint"', '"top"')


def line_recipe(folder, monitor=f"{TRIGGERED}\nruns = 'runs'", sweep=SEVERAL):
    text = TOP + recipe_text(sweep, monitor).replace("min =", 'layer = "paint"\nmin =')
    return Recipe.from_text(text, str(folder / "line.toml"))


class Station(Stage):
    def __init__(self, folder, recipe, *micrometres):
        self.coats = micrometres
        super().__init__(folder, recipe)
        self.history = folder / f"{len(micrometres)}.sqlite"

    def place(self, micrometres=None, warm=False):
        self.bench.place(dry_runs.sample(self.rehearsal.truth, [x * 1e-6 for x in self.coats]))

    def measure(self, client, part_id):
        wait_for(lambda: client.get("/api/latest").json()["ready"])
        self.place()
        count = len(self.results)
        assert client.post("/api/trigger", json={"part_id": part_id}).status_code == 200
        wait_for(lambda: len(self.results) > count)
        return self.results[-1]


@pytest.fixture(scope="module")
def run():
    return netcdf.load(Path(__file__).parents[2] / "data/run-v3.nc").noting(part_id="A")


def test_a_later_station_uses_the_earlier_run_or_says_why_not(tmp_path, monkeypatch):
    recipe = line_recipe(
        tmp_path, sweep=SEVERAL.replace("]", ', "13 Hz"]', 1).replace("16]", "16, 8]")
    )
    recipe = Recipe.from_text(f'{recipe.text}\n[fit]\nexclude = ["13 Hz"]', recipe.origin)
    first = Station(tmp_path, recipe.up_to("paint"), 58)
    with first.running() as client:
        assert first.measure(client, "../A")["measured_alone"] is None
        first.coats = (70,)  # the part is reworked, and measured again
        assert first.measure(client, "../A")["verdict"] == "fail"
    (stored,) = (tmp_path / "runs").iterdir()
    assert cli("export", stored, "-o", tmp_path / "a.csv", "--regions").exit_code == 0
    assert "../A" in (tmp_path / "a.csv").read_text()
    folder = RunFolder(tmp_path / "runs", DAY, simulated=True)
    folder.file("B", "paint").write_bytes(stored.read_bytes())  # another part's run
    folder.file("C", "paint").write_bytes(stored.read_bytes()[:5000])

    last = Station(tmp_path, recipe, 45, 70)
    with last.running() as client:
        result = last.measure(client, "../A")
        top, paint, _ = result["readings"]
        assert result["measured_alone"] is None
        assert [top["thickness_um"], paint["thickness_um"]] == pytest.approx([45, 70], abs=1)
        assert (top["flags"], paint["verdict"]) == ([], "fail")

        causes = {"../a": "no earlier run", "B": "is of part '../A'", "C": "damaged", None: "no id"}
        for part_id, cause in causes.items():
            result = last.measure(client, part_id)
            assert cause in result["measured_alone"]
            assert result["notes"][0].startswith("The part was measured alone.")
            assert result["verdict"] == "undecided"
        assert "no id" in client.get("/api/history").json()[-1]["measured_alone"]

        # The drive hangs from now on.
        released, lit = threading.Event(), []
        for name in ("read", "write"):
            monkeypatch.setattr(RunFolder, name, lambda *_: released.wait(60) and None)
        monkeypatch.setattr(stations, "READ_SECONDS", 0.05)
        waiting = stations.wait
        monkeypatch.setattr(stations, "wait", lambda *a: lit.append(last.bench.lit) or waiting(*a))
        result = last.measure(client, "../A")
        released.set()
        assert "did not answer" in result["measured_alone"]
        assert result["readings"][-1]["thickness_um"] == pytest.approx(115, rel=0.05)
        assert lit == [False]
    assert first.errors == last.errors == []


def test_ids_are_never_paths_and_never_share_a_file(tmp_path):
    ids = [
        "a",
        "A",
        "a.",
        "a/",
        "a\\",
        "..",
        "../../x",
        "C:\\x",
        "CON",
        "nul.txt",
        "a:b",
        "右",
        "é",
    ]
    ids += ["x" * 199 + end for end in "12"] + [start + "x" * 199 for start in "12"]
    folder = RunFolder(tmp_path, DAY, simulated=False)
    files = [folder.file(part_id, layer) for part_id in ids for layer in ("a/b", "A/b", "l" * 80)]
    assert len({file.name.casefold() for file in files}) == len(files)
    for file in files:
        assert file.parent == tmp_path
        assert re.fullmatch(r"[A-Za-z0-9_-]{1,90}\.nc", file.name)
        assert PureWindowsPath(file.name).stem.startswith("part-")


def test_old_runs_are_neither_used_nor_kept_and_other_files_stay(tmp_path, run):
    folder, dry = (RunFolder(tmp_path, DAY, simulated) for simulated in (False, True))
    for part_id in ("old", "new"):
        folder.write(part_id, "paint", run)
    dry.write("old", "paint", run)
    old, others = folder.file("old", "paint"), [tmp_path / "part-7.nc", dry.file("old", "paint")]
    draft = old.with_name(f".{old.name}.77.draft")
    for file in (old, draft, *others):
        file.touch()
        os.utime(file, (time.time() - 1.1 * DAY,) * 2)
    assert folder.read("old", "paint") is None
    with Stations(simulated=False) as station:
        station.store(line_recipe(tmp_path, f"{TRIGGERED}\nruns = '.'\nkeep_runs = '1 day'"), run)
    kept = {folder.file("new", "paint"), folder.file("A", "top"), *others}
    assert wait_for(lambda: set(tmp_path.iterdir()) == kept)


def test_a_full_disk_leaves_neither_half_a_run_nor_the_old_one(tmp_path, run, monkeypatch):
    recipe, write, seen = line_recipe(tmp_path), Path.write_bytes, []
    folder = RunFolder(tmp_path / "runs", DAY, simulated=False)
    folder.write("A", "paint", run.noting(batch="old"))

    def half(path, data):
        write(path, data[: len(data) // 2])
        seen.append(folder.read("A", "paint").run.provenance.batch)
        raise OSError(errno.ENOSPC, "")

    with Stations(simulated=False) as station:
        with monkeypatch.context() as patch:
            patch.setattr(Path, "write_bytes", half)
            station.store(recipe.up_to("paint"), run)
            assert "part A was not stored" in wait_for(lambda: station.trouble)
        assert (seen, list(folder.path.iterdir())) == (["old"], [])
        station.store(recipe.up_to("paint"), run)
    assert station.trouble is None


def test_a_folder_that_is_gone_is_named_and_used_again_when_it_is_back(tmp_path, run):
    recipe = line_recipe(tmp_path, f"{TRIGGERED}\nruns = 'share/runs'")
    with Stations(simulated=False) as station:
        assert "cannot be read" in station.look_for(recipe, "A")().lacking
        station.store(recipe.up_to("paint"), run)
        assert "share" in wait_for(lambda: station.trouble)
        (tmp_path / "share").mkdir()
        finish = station.look_for(recipe, "A")
        station.store(recipe.up_to("paint"), run)  # while the part is being measured
        wait_for(lambda: not station.trouble)
        assert len(finish().runs) == 1


def test_a_hung_folder_holds_few_runs_and_lets_the_monitor_end(tmp_path, run, monkeypatch, caplog):
    released = threading.Event()
    monkeypatch.setattr(RunFolder, "write", lambda *_: released.wait(60))
    monkeypatch.setattr(stations, "CLOSE_SECONDS", 0.01)
    with Stations(simulated=False) as station:
        for _ in range(20):
            station.store(line_recipe(tmp_path), run)
        assert "too slow" in station.trouble
    released.set()
    assert "Runs not stored: 8" in caplog.text


def test_the_stage_comes_from_the_job_or_from_the_command(tmp_path):
    plain, own = line_recipe(tmp_path), line_recipe(tmp_path, "[monitor]\nup_to = 'paint'")
    (tmp_path / "own.toml").write_text(own.text, "utf-8")
    (tmp_path / "plain.toml").write_text(plain.text, "utf-8")

    def tops(up_to):
        jobs = Jobs(plain, None, tmp_path, dry_run=True, up_to=up_to)
        return [job.recipe.top for job in (jobs.first, jobs.load("plain"), jobs.load("own"))]

    assert tops(None) == [None, None, "paint"]
    assert tops("paint") == ["paint"] * 3
    with pytest.raises(InputError, match="Remove the one that is wrong"):
        tops("top")
    result = cli("monitor", tmp_path / "plain.toml", "--dry-run", "--up-to", "primer")
    assert (result.exit_code, "has no layer 'primer'" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("[monitor]\nruns = 'runs'", 'mode = "triggered"'),
        (f"{TRIGGERED}\nruns = ''", "must name a folder"),
        (f"{TRIGGERED}\nkeep_runs = '0.1 s'", "keep nothing"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        line_recipe(tmp_path, keys)
