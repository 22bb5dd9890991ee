"""The set-up on real drivers and simulated instruments, without a browser."""

import re
import signal
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

import coatwave
from acquisition.errors import DeviceInUse
from coatwave.examples import rig_text
from coatwave.setup import attendance
from coatwave.setup.assembly import set_up
from coatwave.setup.rigs import SimulatedRig
from tests.coatwave.hardware.conftest import PATCH, TRUTH
from tests.coatwave.recipes import cli, recipe_text
from tests.coatwave.setup.conftest import Site

SLOW = 'frequencies = ["0.11 Hz"]\nperiods = 5000'  # it never ends by itself


def files(bench):
    return bench.folder / "recipe.toml", bench.folder / "rig.toml"


def rewrite(path, pattern, text):
    path.write_text(re.sub(pattern, text, path.read_text("utf-8")), "utf-8")


def test_from_a_rig_without_a_patch_to_files_that_a_sweep_takes(lab, start):
    bench = lab("patch", sweep='frequencies = ["4.7 Hz", "9.1 Hz"]\nperiods = 8')
    recipe, rig = files(bench)
    rewrite(rig, r"patch = \[.*", "")
    rewrite(recipe, r"\Z", '[[region]]\nname = "far"\nrectangle = [140, 108, 40, 40]\n')
    (bench.folder / "recipe-reference.nc").write_text("mine")
    site = start(recipe, rig)
    assert site.http.get("/api/picture/live").content.startswith(b"\x89PNG")
    assert "no patch yet" in site.post("test", page="mine", power="50").text
    assert "outside the image" in site.post("patch", numbers="20 0 13 24").text
    site.do("patch", numbers=str(list(PATCH)))
    assert "“far” does not fit" in site.post("reference", page="mine").text
    assert bench.wired.bench.highest_voltage <= 0
    site.do("region", name="far", shape="rectangle", numbers="2, 2, 14, 20")
    site.do("pixel-size", points="0 0 12 16", length="1 cm")
    site.do("limits", min="65", max="80")
    assert site.post("part", page="mine").status_code == 409
    assert site.work("reference")["error"] == ""
    bench.place_part()
    assert site.work("part")["part"]["verdict"] == "pass"
    assert site.post("save", fingerprint="of other changes").status_code == 409
    assert site.save().status_code == 200
    site.do("finish")
    site.ended.result()

    assert (bench.folder / "recipe-reference.nc").read_text() == "mine"
    assert tomllib.loads(rig.read_text())["camera"]["pixel_size"] == "500 um"
    reference = bench.folder / "recipe-reference-2.nc"
    run = coatwave.sweep(bench.recipe, bench.rig(), bench.folder / "a.nc", reference=reference)
    assert coatwave.readings(run)[0].thickness == pytest.approx(TRUTH, rel=0.03)


def test_the_source_goes_off_however_the_page_goes(lab, start, monkeypatch):
    bench = lab(sweep=SLOW)
    site, light = start(*files(bench)), bench.wired.bench

    def silence():
        monkeypatch.setattr(attendance, "SILENCE_SECONDS", 0.3)

    ways = {
        "pressed Stop": lambda: site.http.post("/api/stop", content="nonsense"),
        "was closed": lambda: site.do("leave", page="mine"),
        "went silent": silence,
    }
    for why, go in ways.items():
        site.do("reference", page="mine")
        site.until(lambda state: state["source"] == "on" and light.lit)
        site.do("leave", page="another tab")
        assert site.post("limits", max="70").status_code == 409
        assert light.lit
        go()
        state = site.until(lambda state: not state["job"], page="another tab")
        assert why in state["error"]
        assert not light.lit and state["reference"] is None
    assert not list(bench.folder.glob("*.nc"))
    with pytest.raises(DeviceInUse), bench.rig().station():
        pass


def test_a_signal_turns_the_source_off_and_loses_no_change(lab, caplog):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    bench = lab(sweep=SLOW)

    def operate(address):
        try:
            site = Site(address, None)
            site.do("limits", max="70")
            site.do("reference", page="mine")
            site.until(lambda state: bench.wired.bench.lit)
        finally:
            signal.raise_signal(signal.SIGTERM)

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        set_up(*files(bench), on_ready=lambda address: pool.submit(operate, address))
    assert bench.wired.bench.highest_voltage > 0 and not bench.wired.bench.lit
    assert '+max = "70 um"' in caplog.text


def test_a_source_that_does_not_answer_is_shown_until_it_is_off(start, tmp_path, monkeypatch):
    build, rigs = SimulatedRig.build, []
    monkeypatch.setattr(SimulatedRig, "build", lambda *a: rigs.append(build(*a)) or rigs[-1])
    (tmp_path / "recipe.toml").write_text(recipe_text(SLOW))
    site = start(tmp_path / "recipe.toml")
    site.do("reference", page="mine")
    site.until(lambda state: state["source"] == "on")
    rigs[-1].source.unplugged = True
    state = site.until(lambda state: state["offline"])
    assert (state["danger"], state["source"], state["job"]) == (True, "unknown", None)
    assert site.post("reference", page="mine").status_code == 409
    site.do("reload")
    assert not site.until(lambda state: state["source"] == "off")["danger"]


def test_no_request_lights_an_unarmed_laser(lab, start):
    bench = lab(kind="laser")
    site = start(*files(bench))
    for task in ("test", "reference", "part"):
        answer = site.post(task, page="mine", power="1", arm_laser="true")
        assert (answer.status_code, "--arm-laser" in answer.text) == (409, True)
    assert site.state()["aim"] and bench.wired.bench.highest_voltage <= 0


def test_other_pages_and_bad_input_change_nothing(lab, start):
    bench = lab()
    site = start(*files(bench))
    foreign = (
        {"origin": "http://example.org"},
        {"host": "example.org"},
        {"sec-fetch-site": "cross-site"},
    )
    for headers in foreign:
        assert site.http.post("/api/reference?page=a", headers=headers).status_code == 403
    assert site.http.get("/api/reference?page=a").status_code == 405
    for action, fields in [
        ("test", {"page": "a", "power": "101"}),
        ("test", {"page": "a", "power": "nan"}),
        ("reference", {}),
        ("exposure", {"exposure": "0"}),
        ("pixel-size", {"points": "1 1 1 1", "length": "5"}),
        ("region", {"name": "a", "shape": "circle", "numbers": "1 -2 3"}),
        ("region", {"name": "a\n[source]", "shape": "circle", "numbers": "1 2 3"}),
        ("region", {"name": "a", "shape": "polygon", "numbers": ""}),
        ("rename", {"name": "none", "to": "b"}),
        ("timing", {"mode": "soon"}),
        ("limits", {"min": "70", "max": "50"}),
    ]:
        assert site.post(action, **fields).status_code == 400, fields
    assert site.state()["changes"] == [] and bench.wired.bench.highest_voltage <= 0


def test_a_camera_keeps_what_it_cannot_change(lab, start):
    bench = lab("patch", camera="flir-ax5", preset="bolometer", frame_rate=60.0)
    site = start(*files(bench))
    tested = site.work("test", power="80")
    assert {item["key"]: item["proposed"] for item in tested["proposals"]["items"]}[
        "frame_rate"
    ] == "52 Hz"
    site.work("accept", declined="")
    state = site.until(lambda state: state["error"] and state["source"] == "off")
    assert state["error"].startswith("The camera keeps")
    diff = "\n".join(line for change in state["changes"] for line in change["diff"])
    assert "+noise" in diff and "+frame_rate" not in diff


def test_the_rig_of_init_gives_an_image_until_its_generator_is_named(lab, start):
    bench = lab()
    recipe, rig = files(bench)
    rig.write_text(rig_text(), "utf-8")
    rewrite(rig, r"# producer = .*", lambda _: f"producer = '{bench.wired.camera.producer}'")
    site = start(recipe, rig)
    assert "[generator]" in site.post("test", page="mine", power="50").text
    site.do("exposure", exposure="0,5")
    site.until(lambda state: state["camera"]["exposure_ms"] == 0.5)
    rewrite(rig, r"# resource = .*", f'resource = "{bench.wired.generator.resource}"')
    site.do("reload")
    state = site.until(lambda state: state["source"] == "off")
    assert (state["obstacles"]["test"], state["camera"]["exposure_ms"]) == ("", 0.5)


def test_a_limit_that_is_lowered_in_an_editor_holds_for_the_next_burst(lab, start):
    bench = lab(sweep=SLOW)
    recipe, rig = files(bench)
    site, light = start(recipe, rig), bench.wired.bench
    rewrite(rig, r"max_level = .*", "max_level = 0.5 V")
    assert "has a mistake" in site.post("reference", page="mine").text
    rewrite(rig, r"max_level = .*", 'max_level = "0.5 V"')
    assert "has just changed" in site.post("reference", page="mine").text
    site.do("reference", page="mine")
    site.until(lambda state: light.lit)
    assert 0 < light.highest_voltage <= 0.5


def test_the_command_refuses_what_cannot_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COATWAVE_TOKEN", raising=False)
    (tmp_path / "recipe.toml").write_text(recipe_text())
    (tmp_path / "rig.toml").write_text(rig_text(), "utf-8")
    assert "either" in cli("setup", "recipe.toml").stderr
    assert "COATWAVE_TOKEN" in cli("setup", "recipe.toml", "--dry-run", "--host", "0.0.0.0").stderr
    assert cli("setup", "recipe.toml", "--rig", "rig.toml", "--port", 0).exit_code == 3
