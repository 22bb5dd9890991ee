import csv
import json
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from coatwave.monitoring.history import Filter, export_csv, maps, parts, read, read_checks, writing
from inversion import Flag
from tests.coatwave.monitoring.rigs import ODD_NAME, history_at, store, wait_for

DATA = Path(__file__).parents[2] / "data"
VERSION_1 = DATA / "history-v1.sqlite"
FOR_EVER = 4e8  # s


@pytest.fixture
def path(tmp_path):
    return tmp_path / "line #1.sqlite"


def sequences(records):
    return [one["sequence"] for one in records]


def overview(path, **query):
    wanted = Filter.from_query(query, None)
    return parts.overview(path, wanted, simulated=True, limit=99, before=2**62)


@contextmanager
def locked(path):
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


def test_results_come_back_as_they_went_in(path):
    part_id = "'); DROP TABLE results; -- µ"
    flags = Flag.POOR_FIT | Flag.AT_BOUND
    with history_at(path) as history:
        records = [store(history), store(history, 70, flags=flags, part_id=part_id), store(history)]
        for stored, given in zip(read(path, 10), records, strict=True):
            assert given["readings"][0].items() <= stored["readings"][0].items()
            assert stored.pop("before_failed_check") is False
            assert stored | {"notes": [], "readings": None} == given | {"readings": None}
    assert sequences(read(path, 2)) == [2, 3]
    assert sequences(read(path, 1, Filter(after=1))) == [2]
    assert sequences(read(path, 10, Filter.from_query({"part_id": f"{part_id} \0"}, None))) == [2]


def test_old_results_go_and_their_numbers_are_not_used_again(path):
    with history_at(path, retention=3600) as history:
        for age in (3700, 3500, 3700):
            store(history, 70, age=age)
    assert sequences(read(path, 10)) == [2]
    with closing(sqlite3.connect(path)) as file:
        for table in ("readings", "parts", "maps"):
            assert file.execute(f"SELECT sequence FROM {table}").fetchall() == [(2,)]
    with history_at(path) as history:
        assert history.next_sequence() == 4


def test_a_locked_file_loses_nothing_and_says_so(path):
    with history_at(path) as history:
        with locked(path):
            store(history)
            assert "cannot be written" in history.trouble
        wait_for(lambda: history.trouble is None)
        store(history)
    assert sequences(read(path, 10)) == [1, 2]


def test_numbers_of_results_that_a_full_disk_lost_are_not_used_again(path, caplog):
    with history_at(path) as history:
        store(history)
        pages = history._file.execute("PRAGMA page_count").fetchone()[0]
        history._file.execute(f"PRAGMA max_page_count = {pages}")
        lost = [store(history, part_id="x" * 9000)["sequence"] for _ in range(3)]
        assert "disk is full" in history.trouble
    assert "lacks the last 3 results" in caplog.text
    with history_at(path) as history:
        assert history.next_sequence() > max(lost)


def test_a_number_that_was_promised_before_a_kill_is_not_used_again(path, tmp_path):
    with history_at(path) as history:
        promised = history.next_sequence()
        for ending in ("", "-wal"):
            shutil.copy(f"{path}{ending}", tmp_path / f"killed.sqlite{ending}")
    with history_at(tmp_path / "killed.sqlite") as history:
        assert history.next_sequence() > promised


def test_without_a_disk_the_numbers_run_out_before_a_result_is_dropped(path, monkeypatch):
    monkeypatch.setattr(writing, "RESERVED", 2)
    with history_at(path) as history:
        with locked(path):
            store(history), store(history)
            with pytest.raises(ValueError, match="Free some space"):
                history.next_sequence()
        wait_for(lambda: history.trouble is None)
        store(history)
    assert sequences(read(path, 10)) == [1, 2, 3]


def test_a_second_monitor_is_refused(path):
    with history_at(path), pytest.raises(ValueError, match="in use by another monitor"):
        history_at(path)


@pytest.mark.parametrize("kind", ["text", "database", "newer"])
def test_other_files_are_refused_and_left_alone(path, kind):
    if kind == "text":
        path.write_text("frequency_hz,phase_deg\n" * 20, encoding="utf-8")
    else:
        if kind == "newer":
            shutil.copy(VERSION_1, path)
        with closing(sqlite3.connect(path)) as file:
            file.executescript("CREATE TABLE orders (id); PRAGMA user_version = 4")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="Upgrade" if kind == "newer" else "--history"):
        history_at(path)
    assert path.read_bytes() == before


def test_version_1_is_read_as_it_is_and_continued_whole(path):
    shutil.copy(VERSION_1, path)
    first, second = read(path, 10)
    assert (first["part_id"], first["verdict"], first["simulated"]) == ("A-1", "pass", True)
    assert second["readings"][0]["thickness_um"] == 70.0
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (1,)
    with history_at(path, retention=FOR_EVER) as history:
        assert store(history)["sequence"] == 3
    marks = {"rig_drifted": False, "before_failed_check": False}
    assert read(path, 10)[:2] == [
        one | marks | {"first_sequence": one["sequence"]} for one in (first, second)
    ]
    assert overview(path)["counts"].items() >= {"total": 3, "pass": 2, "fail": 1}.items()


def test_version_2_is_read_and_continued(path):
    shutil.copy(DATA / "history-v2.sqlite", path)
    with history_at(path, retention=FOR_EVER) as history:
        assert read_checks(path, True, 1)[0]["known_um"] == 60
        aborted, failed, _ = overview(path)["parts"]
        assert history.next_sequence() == 4
    assert (aborted["part_id"], aborted["outcome"]) == ("A-3", "aborted")
    assert (failed["job"], failed["readings"][0]["lowest_um"]) == ("line", 41)
    assert maps.kept_map(path, failed["sequence"], 0).picture.png.startswith(b"\x89PNG")


def test_the_parts_of_version_1_are_found(path):
    shutil.copy(VERSION_1, path)
    continuous = [("A-2", "pass"), (None, "fail"), ("B  ", "undecided"), ("B  ", "pass")]
    triggered = [(None, "pass"), (None, "fail")]
    with closing(sqlite3.connect(path)) as file, file:
        row = "INSERT INTO results VALUES (NULL, '2026-12-20T02:00', ?, 1, ?, 2.5, '4.7', 0)"
        file.executemany(row, continuous + triggered)
        setup = json.dumps({"recipe": '[monitor]\nmode = "triggered"'})
        file.execute("INSERT INTO setups VALUES (7, ?)", (setup,))
    with history_at(path, retention=FOR_EVER):
        found = [(part["sequence"], part["outcome"]) for part in overview(path)["parts"]]
    assert found == [(8, "fail"), (7, "pass"), (6, "pass"), (2, "fail"), (1, "pass")]
    assert sequences(read(path, 9, Filter(part_id="B"))) == [5, 6]


def test_capability_is_that_of_the_nist_example_with_one_value_a_part(path):
    nist = [49.6, 47.6, 49.9, 51.3, 47.8, 51.2, 52.6, 52.4, 53.6, 52.1]  # within 44 and 56
    with history_at(path) as history:
        store(history, 99, part_id="0")  # measured again below
        for number, value in enumerate(nist):
            first = store(history, 60, part_id=str(number))["sequence"]
            store(history, value + 10, part_id=str(number), first_sequence=first)
        store(history, 30, flags=Flag.POOR_FIT)
        store(history, 30, first_sequence=None)
        store(history, 30, simulated=False)
    (found,) = overview(path)["capability"]
    assert (found["parts"], found["without_value"], found["mean_um"]) == (10, 1, 60.81)
    indices = [found[name] for name in ("cp", "cpk", "pp", "ppk")]
    assert indices == pytest.approx([1.2014, 1.0392, 0.9834, 0.8506], abs=2e-4)


def test_a_part_that_has_failed_stays_failed(path):
    with history_at(path) as history:
        for micrometres in (60, 70, 60):
            store(history, micrometres, first_sequence=1)
    assert [(part["sequence"], part["maps"]) for part in overview(path)["parts"]] == [
        (2, ["paint"])
    ]


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"since": "2026-03-02", "until": "2026-03-02"}, [3, 2]),
        ({"since": "2026-03-03T00:00+01:00"}, [4, 3]),
        ({"until": "2026-03-02T01:00:00 01:00"}, [1]),
        ({"until": "2026-03-02T00:00:00.001Z", "since": ""}, [2, 1]),
    ],
)
def test_the_date_filter(path, query, found):
    with history_at(path, retention=time.time()) as history:
        for moment in ("01T23:59:59.999", "02T00:00:00.000", "02T23:30:00.000", "03T00:00:00.000"):
            store(history, time=f"2026-03-{moment}+00:00")
    assert sequences(overview(path, **query)["parts"]) == found


def test_the_oldest_maps_make_room_within_the_limit(path):
    with history_at(path, kept_maps=5000) as history:
        for _ in range(10):
            store(history, 70)
            wait_for(lambda: overview(path)["parts"][0]["maps"])
    listed = overview(path)["parts"][::-1]
    kept, size = [one["maps"] for one in listed], len(maps.kept_map(path, 10, 0).picture.png)
    assert "kept_maps" in listed[0]["no_map"]
    assert [bool(one) for one in kept] == [False] * (10 - 5000 // size) + [True] * (5000 // size)
    assert 1 < 5000 // size < 10
    assert len(read(path, 99)) == 10


def test_the_table_has_every_reading_and_no_formula(path, tmp_path, monkeypatch):
    monkeypatch.setattr("coatwave.monitoring.history.reading._PAGE", 5)
    with history_at(path) as history:
        for _ in range(12):
            store(history, part_id="=1+1;µ", region=ODD_NAME)
    export_csv(path, out := tmp_path / "history.csv")
    with out.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["sequence"]) for row in rows] == list(range(1, 13))
    wanted = {"part_id": "'=1+1;µ", "region": f"'{ODD_NAME}", "thickness_um": "60.0"}
    assert rows[0].items() >= (wanted | {"simulated": "1", "verdict": "pass"}).items()
    assert list(rows[0]).index("control_max_um") == 21  # where the first release had it
    with pytest.raises(ValueError, match="exists"):
        export_csv(path, out)
    with pytest.raises(ValueError, match="the history itself"):
        export_csv(path, path, overwrite=True)
