"""The short check on a standard, on a bench whose camera can fall out of step with the light."""

import pytest

from coatwave.monitoring.standard import Standard
from tests.coatwave.monitoring.rigs import (
    ONE,
    TRIGGERED,
    Stage,
    fed_site,
    outcome,
    recipe,
    wait_for,
)


def checked(client, **fields):
    answer = client.post("/api/check", json=fields).json()
    assert (answer["checking"], answer["ready"], answer["valid"]) == (True, False, False)
    return wait_for(lambda: not (latest := client.get("/api/latest").json())["checking"] and latest)


def test_a_drifted_rig_is_warned_of_until_a_check_passes(tmp_path):
    stage = Stage(tmp_path, recipe(ONE, TRIGGERED))
    expose = stage.bench.expose
    with stage.running() as client:
        sound = checked(client, known_um=60)
        assert (sound["check"]["drifted"], sound["rig_drifted"]) == (False, False)
        assert sound["check"]["bias_um"] == pytest.approx(0, abs=0.5)

        stage.bench.expose = lambda when: expose(when + 0.004)  # 6.8° at 4.7 Hz
        drifted = checked(client, known_um="60,0", known_std_um=0.2)
        assert (drifted["check"]["drifted"], drifted["rig_drifted"]) == (True, True)
        assert (drifted["sequence"], drifted["source"], drifted["alarm"]) == (0, "off", False)
        assert client.get("/api/parts").json()["counts"]["total"] == 0

    stage.bench.expose = expose
    with stage.running() as client:
        assert "drifted" in client.get("/api/latest").json()["notes"][0]
        assert not checked(client, known_um=60)["rig_drifted"]


def test_a_check_that_is_unclear_or_cut_short_finds_nothing(tmp_path):
    with fed_site(tmp_path, more=TRIGGERED) as site:
        post = site.client.post
        for fields in ({}, {"known_um": "thick"}, {"known_um": -1}, {"known_um": 6, "layer": "x"}):
            assert post("/api/check", json=fields).status_code == 400
        assert post("/api/check", json={"known_um": 60}).status_code == 200
        assert post("/api/trigger").status_code == 409
        site.board.fail("camera lost", False)
        check = site.board.latest()["check"]
        assert (check["drifted"], "camera lost" in check["message"]) == (None, True)


@pytest.mark.parametrize(
    ("known", "std", "micrometres"),
    [
        ("64 µm", "", (64, 0)),
        ("0.064 mm", "500 nm", (64, 0.5)),
        ("64", "2 %", (64, 1.28)),
        ("64,5um", "± 0,5", (64.5, 0.5)),
        ("64 ± 1 µm", "", (64, 1)),
        ("64 +/- 1%", "", (64, 0.64)),
    ],
)
def test_the_standard_is_read_as_people_type_it(known, std, micrometres):
    standard = Standard.from_fields(recipe(), {"known_um": known, "known_std_um": std})
    assert (standard.known * 1e6, standard.known_std * 1e6) == pytest.approx(micrometres)


@pytest.mark.parametrize(
    ("known", "std", "remedy"),
    [
        ("2 %", "", "known_um: '%' is not a unit"),
        ("60", "2 Hz", "known_std_um"),
        ("60 ± 1", "1", "twice"),
        ("60", "10", "known to ± 1.5 µm"),  # the tolerance is 12 µm wide
    ],
)
def test_a_standard_that_is_unclear_or_proves_nothing_is_refused(known, std, remedy):
    with pytest.raises(ValueError, match=remedy):
        Standard.from_fields(recipe(), {"known_um": known, "known_std_um": std})


@pytest.mark.parametrize(
    ("micrometres", "std", "drifted", "words"),
    [(60, 0.2, False, "Check passed"), (62, 0.2, True, "Check failed"), (65, 4, None, "nothing")],
)
def test_the_finding_is_said_in_words(micrometres, std, drifted, words):
    standard = Standard.from_fields(recipe(), {"known_um": "60"})
    check = standard.judged(outcome(micrometres, std=std * 1e-6).readings * 5)
    assert check["drifted"] is drifted and words in check["message"]
