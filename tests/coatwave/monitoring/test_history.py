import csv
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from coatwave.monitoring.history import History, export_csv, read
from inversion import Flag
from tests.coatwave.monitoring.rigs import ODD_NAME, record

VERSION_1 = Path(__file__).parents[2] / "data" / "history-v1.sqlite"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "line #1.sqlite"


def sequences(records):
    return [one["sequence"] for one in records]


def test_results_come_back_as_they_went_in(path):
    part_id = "'); DROP TABLE results; -- µ"
    flags = Flag.POOR_FIT | Flag.AT_BOUND
    records = [record(1), record(2, 70, flags=flags, part_id=part_id), record(3)]
    with History(path, 3600) as history:
        for one in records:
            assert history.add(one) is None
        assert [one | {"notes": []} for one in read(path, 10)] == records
    assert sequences(read(path, 2)) == [2, 3]
    assert sequences(read(path, 1, after=1)) == [2]
    assert sequences(read(path, 10, part_id=part_id)) == [2]


def test_old_results_go_and_their_numbers_are_not_used_again(path):
    with History(path, 3600) as history:
        for age in (3700, 3500, 3700):
            history.add(record(history.next_sequence(), age=age))
    assert sequences(read(path, 10)) == [2]
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("SELECT count(*) FROM readings").fetchone() == (1,)
    with History(path, 3600) as history:
        assert history.next_sequence() == 4


def test_a_locked_file_loses_nothing_and_says_so(path):
    with History(path, 3600) as history:
        with closing(sqlite3.connect(path)) as other:
            other.execute("BEGIN IMMEDIATE")
            assert "cannot be written" in history.add(record(1))
        assert history.add(record(2)) is None
    assert sequences(read(path, 10)) == [1, 2]


def test_a_second_monitor_is_refused(path):
    with History(path, 3600), pytest.raises(ValueError, match="in use by another monitor"):
        History(path, 3600)


@pytest.mark.parametrize("kind", ["text", "database", "newer"])
def test_other_files_are_refused_and_left_alone(path, kind):
    if kind == "text":
        path.write_text("frequency_hz,phase_deg\n" * 20, encoding="utf-8")
    else:
        if kind == "newer":
            shutil.copy(VERSION_1, path)
        with closing(sqlite3.connect(path)) as file:
            file.executescript("CREATE TABLE orders (id); PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="Upgrade" if kind == "newer" else "--history"):
        History(path, 3600)
    assert path.read_bytes() == before


def test_version_1_is_read_and_continued(path):
    shutil.copy(VERSION_1, path)
    first, second = read(path, 10)
    assert (first["part_id"], first["verdict"], first["simulated"]) == ("A-1", "pass", True)
    assert second["readings"][0]["thickness_um"] == 70.0
    with History(path, 4e8) as history:
        assert history.add(record(history.next_sequence())) is None
    assert sequences(read(path, 10))[-1] == 3


def test_the_table_has_every_reading_and_no_formula(path, tmp_path):
    with History(path, 3600) as history:
        for sequence in range(1, 503):
            history.add(record(sequence, part_id="=1+1;µ", region=ODD_NAME))
    export_csv(path, out := tmp_path / "history.csv")
    with out.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["sequence"]) for row in rows] == list(range(1, 503))
    wanted = {"part_id": "'=1+1;µ", "region": f"'{ODD_NAME}", "thickness_um": "60.0"}
    assert rows[0].items() >= (wanted | {"simulated": "1", "verdict": "pass"}).items()
    with pytest.raises(ValueError, match="exists"):
        export_csv(path, out)
    with pytest.raises(ValueError, match="the history itself"):
        export_csv(path, path, overwrite=True)
