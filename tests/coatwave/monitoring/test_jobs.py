import pytest

import coatwave
from coatwave.monitoring.jobs import Jobs
from tests.coatwave.monitoring.rigs import recipe, recipe_text


def folder_with(folder, *names):
    for name in names:
        (folder / name).write_text(recipe_text(), encoding="utf-8")
    return Jobs(recipe(), None, folder, dry_run=True)


def test_jobs_are_found_by_name_and_number_and_can_be_added(tmp_path):
    jobs = folder_with(tmp_path, "12-door.toml", "003 Tür.TOML", "rig.toml", "notes.txt")
    assert jobs.names() == ["line", "003 Tür", "12-door"]
    for wanted in ("3", "003 tür \0", "003 Tür.toml"):
        assert jobs.load(wanted).name == "003 Tür"
    assert jobs.load("line") is jobs.first
    folder_with(tmp_path, "7.toml")
    assert (jobs.load("7").number, jobs.load("12").number) == (7, 12)


def test_an_edited_job_is_another(tmp_path):
    jobs = folder_with(tmp_path, "1.toml")
    before = jobs.load("1")
    assert jobs.load("1").same_as(before)
    (tmp_path / "1.toml").write_text(recipe_text().replace("66", "67"), encoding="utf-8")
    assert not jobs.load("1").same_as(before)


@pytest.mark.parametrize(
    ("wanted", "remedy"), [("1", "Rename"), ("0", "no job"), ("", "no job"), ("../outer", "no job")]
)
def test_what_is_unclear_or_outside_the_folder_is_refused(tmp_path, wanted, remedy):
    (inner := tmp_path / "jobs").mkdir()
    folder_with(tmp_path, "outer.toml")
    with pytest.raises(coatwave.InputError, match=remedy):
        folder_with(inner, "1-a.toml", "01-b.toml", "c.toml").load(wanted)
