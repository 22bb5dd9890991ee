"""The USB driver with what OpenCV returns on Windows, and its keys in a rig file."""

import sys
import time
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

import coatwave
from acquisition import SettingRefused, Timing
from acquisition.usb import UsbCamera, finding
from acquisition.usb.clock import ARRIVAL, Clock, Numbering
from acquisition.usb.models import Layout
from acquisition.usb.video import Raw
from coatwave.config.rig import RigFile
from coatwave.config.toml import parse
from coatwave.examples import example_text, rig_text
from coatwave.setup.draft import Draft, Text
from tests.coatwave.recipes import cli

RIG = rig_text("usb-camera")


def on_windows(monkeypatch, size, shaped):
    """A capture that has one `size`, gives no stamps, and shapes its 16-bit frames so."""
    clock, random, backends = [0.0], np.random.default_rng(0), []

    class Capture:
        def __init__(self, device, backend):
            backends.append(backend)

        def get(self, key):
            return {cv2.CAP_PROP_FRAME_WIDTH: size[0], cv2.CAP_PROP_FRAME_HEIGHT: size[1]}.get(
                key, -1
            )

        def read(self):
            time.sleep(0.002)
            clock[0] += 1 / 25 if size[0] == 256 else 1 / 8.7
            return True, shaped(random.integers(19000, 19020, size[::-1], np.uint16))

        isOpened = set = release = lambda *arguments: True

    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    monkeypatch.setattr("acquisition.generators.usb_support.load_libusb", lambda: None)
    for module in ("video", "lepton", "finding"):
        monkeypatch.setattr(f"acquisition.usb.{module}.sys", SimpleNamespace(platform="win32"))
    ticking = {
        "monotonic": time.monotonic,
        "perf_counter": lambda: clock[0] + random.uniform(0, 0.004),
    }
    monkeypatch.setattr("acquisition.usb.video.time", SimpleNamespace(**ticking))
    return backends


@pytest.mark.parametrize(
    ("model", "size", "shaped", "backend", "rate"),
    [
        ("infiray", (256, 384), lambda x: x.view(np.uint8).reshape(1, -1), cv2.CAP_MSMF, 25),
        ("lepton", (160, 120), lambda x: x, cv2.CAP_DSHOW, 8.7),
    ],
)
def test_raw_frames_are_timed_by_their_arrival(monkeypatch, model, size, shaped, backend, rate):
    backends = on_windows(monkeypatch, size, shaped)
    with UsbCamera(model, 1) as camera:
        camera.connect(Timing.PATCH)
        camera.start()
        frames = [camera.read(10) for _ in range(10)]
    assert (backends, camera.info.frame_rate) == ([backend], rate)
    assert [frame.number for frame in frames] == list(range(10))
    assert all(np.ptp(frame.pixels) == 19 and frame.pixels.min() == 19000 for frame in frames)


@pytest.mark.parametrize(
    "shaped",
    [lambda x: np.dstack([x.astype(np.uint8)] * 3), lambda x: x % 256],
    ids=["colour", "8 bits"],
)
def test_a_picture_with_automatic_contrast_is_refused(monkeypatch, shaped):
    on_windows(monkeypatch, (160, 120), shaped)
    with (
        UsbCamera("lepton", 1) as camera,
        pytest.raises(SettingRefused, match="picture for display"),
    ):
        camera.connect(Timing.PATCH)


def test_frames_that_waited_in_a_buffer_get_no_false_time():
    numbering = Numbering(Clock(ARRIVAL, Layout(1, 1, 0, 1), lambda raw: raw.arrival, 25.0))
    arrivals = [0, 0.04, 0.198, 0.199, 0.2, 0.201, 0.24, 0.28, 0.32]
    frames = [numbering.frame(Raw(np.full((1, 1), k), 0, at)) for k, at in enumerate(arrivals)]
    assert [(f.number, f.pixels.item()) for f in frames if f] == [(k, k) for k in (0, 1, 5, 6, 7)]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a camera's USB ids")
def test_the_camera_is_found_by_its_usb_ids(tmp_path, monkeypatch):
    for node, (ids, index) in enumerate([("046d 0825", 0), ("0bda 5830", 0), ("0bda 5830", 1)]):
        (usb := tmp_path / ids / "interface").mkdir(parents=True, exist_ok=True)
        for name, value in zip(("idVendor", "idProduct"), ids.split(), strict=True):
            (usb.parent / name).write_text(f"{value}\n")
        (video := tmp_path / f"video{node}").mkdir()
        (video / "device").symlink_to(usb)
        (video / "index").write_text(f"{index}\n")
        (video / "name").write_text(f"camera {ids}\n")
    monkeypatch.setattr(finding, "VIDEO_DEVICES", tmp_path)
    assert finding.the_only("InfiRay", ((0x0BDA, 0x5830),)) == 1
    with pytest.raises(coatwave.DeviceError, match=r"Found 0 .* 0 is 'camera 046d 0825', 1 is"):
        UsbCamera("lepton").connect(Timing.PATCH)


def test_patch_timing_is_the_default_and_no_light_comes_on_without_a_patch(tmp_path):
    (tmp_path / "recipe.toml").write_text(example_text("usb-camera"), encoding="utf-8")
    (tmp_path / "rig.toml").write_text(RIG.partition("[timing]")[0], encoding="utf-8")
    rig = coatwave.load_rig(tmp_path / "rig.toml")
    assert rig.tables.timing.mode is Timing.PATCH
    files = [Text.read(tmp_path / f"{name}.toml", name) for name in ("recipe", "rig")]
    assert Draft.of(*files).lacks_patch  # so the set-up page asks for one
    with pytest.raises(coatwave.InputError, match="needs a patch"):
        coatwave.reference(coatwave.load_recipe(tmp_path / "recipe.toml"), rig)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('model = "p2pro"', "one of 'infiray'"),
        ('model = "lepton"\nexposure = "1 ms"', "takes no exposure"),
        ('model = "lepton"\ndevice = true', "an index such as 1"),
        ("device = 1", "Add its model"),
    ],
)
def test_keys_that_do_not_fit(keys, words):
    with pytest.raises(coatwave.InputError, match=words):
        parse(RigFile, RIG.replace('model = "infiray"', keys), "rig")


def test_a_plan_counts_the_slow_rate_and_says_the_least_time(tmp_path):
    (tmp_path / "recipe.toml").write_text(example_text("usb-camera"), encoding="utf-8")
    (tmp_path / "rig.toml").write_text(RIG.replace('"infiray" ', '"Lepton" '), encoding="utf-8")

    def plan(seconds):
        files = tmp_path / "recipe.toml", "--rig", tmp_path / "rig.toml"
        return cli("plan", *files, "--duration", f"{seconds} s")

    least = float(plan(3).stderr.partition("The least is ")[2].split()[0])
    assert plan(0.9 * least).exit_code == 2
    printed = plan(least).stdout
    assert "frame_rate 8.7 Hz" in printed and "time_constant 12 ms" in printed
    proposal = printed.rpartition("frequencies = [")[2].partition("]")[0]
    assert max(float(word.strip(' "Hz')) for word in proposal.split(",")) < 8.7 / 2
