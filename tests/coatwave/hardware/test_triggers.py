"""Cameras that are slow to arm, and pulses that give no frame, through the real drivers."""

from dataclasses import replace

import numpy as np
import pytest

from acquisition import Step, TriggersLost, arming, burst, pulses

STEP = Step(5.0, settling=0.2, duration=0.8)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(arming, "LONGEST_DEAFNESS", 0.7)
    monkeypatch.setattr(pulses, "LATE_FRAME", 0.5)


def time_of_light(lab, station, step=STEP):
    """Seconds by which the wave in the frames lags the light. One slipped frame is 0.01 s."""
    lab.place_part()
    with station.burst(step) as running:
        blocks = list(running)
    times = np.concatenate([block.times for block in blocks])
    level = np.concatenate([np.median(block.frames, axis=(1, 2)) for block in blocks])
    angle = 2 * np.pi * step.frequency * times
    terms = np.column_stack([-np.cos(angle), -np.sin(angle), times**0, times**0.5, times])
    cosine, sine, *_ = np.linalg.lstsq(terms, level)[0]
    return np.arctan2(sine, cosine) / (2 * np.pi * step.frequency)


def test_every_pulse_is_accounted_for(lab):
    lab = lab("clock")
    wired = lab.wired
    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
        wired.ignores = lambda pulse: pulse == 40  # shows in the timestamps
        assert time_of_light(lab, station) == true
        wired.ignores = lambda pulse: False
        wired.fate = lambda pulse: {"lost": pulse >= 100}  # the last two, on their way to the PC
        assert time_of_light(lab, station) == true

        wired.fate = lambda pulse: {}
        wired.ignores = lambda pulse: pulse == 0 and wired.generator.output_on
        with pytest.raises(TriggersLost, match="missed 1 of 102 trigger pulses"):
            time_of_light(lab, station)
        assert not wired.generator.output_on

        wired.ignores = lambda pulse: False
        wired.camera.arming_time = 1.0  # even longer than the station now waits
        assert time_of_light(lab, station) == true


def test_a_long_burst_begins_only_when_the_camera_has_answered_in_the_dark(lab, monkeypatch):
    lab = lab("clock")
    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
        monkeypatch.setattr(burst, "LONG_BURST", 0.5)
        lab.wired.camera.arming_time = 0.4
        assert time_of_light(lab, station) == true


def test_an_unknown_camera_that_is_slow_to_arm_is_found_out_in_the_dark(lab):
    lab = lab("clock")
    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
    lab.wired.camera.arming_time = 0.5
    with lab.rig().station() as station:
        assert time_of_light(lab, station) == true


def test_a_frame_between_two_pulses_is_a_fault(lab):
    lab = lab("clock")
    wired = lab.wired

    def stray(pulse):
        if pulse == 30:
            wired.camera.send(np.zeros(wired.camera.shape), wired.bench.camera_time(stray.at))
        stray.at = wired._burst_start + pulse / 100 + 0.002
        return False

    wired.ignores = stray
    with lab.rig().station() as station, pytest.raises(TriggersLost, match="between two"):
        time_of_light(lab, station)


def test_a_jump_of_the_timestamps_does_not_pass_for_missed_pulses(lab):
    lab = lab("clock")
    bench = lab.wired.bench
    camera_time = bench.camera_time

    def jump(pulse):
        if pulse == 10:
            bench.camera_time = lambda time: camera_time(time) + 0.05
        return False

    lab.wired.ignores = jump
    with lab.rig().station() as station, pytest.raises(TriggersLost, match="more frames than"):
        time_of_light(lab, station)


def test_a_camera_that_was_deaf_to_its_one_trigger_is_given_longer(lab, monkeypatch, caplog):
    monkeypatch.setattr(burst, "SILENCE_SECONDS", 1.0)
    monkeypatch.setattr(arming, "LONGEST_DEAFNESS", 1.5)
    lab = lab("trigger")
    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
        lab.wired.camera.arming_time = 1.2
        assert time_of_light(lab, station) == true
    assert caplog.text.count("ignored its trigger") == 1


@pytest.mark.parametrize(("mode", "camera"), [("trigger", "telops"), ("clock", "xenics")])
def test_known_cameras_are_waited_for(lab, mode, camera, caplog):
    lab = lab(mode, camera=camera, shape=(24, 64))
    lab.wired.camera.arming_time = 0.0  # for the trials at connect
    with lab.rig().station() as station:
        lab.wired.camera.arming_time = {"telops": 0.5, "xenics": 2.4}[camera]
        with station.burst(STEP) as running:
            assert next(iter(running)).times[0] == pytest.approx(0.2, abs=0.021)
            list(running)
        assert (running.counts.lost, lab.wired.generator.commands.count("OUTP1 ON")) == (0, 1)
    assert not [record for record in caplog.records if record.levelname != "INFO"]


def test_what_is_done_to_the_generator_just_before_a_part_is_undone_in_the_dark(lab):
    lab = lab("clock")
    generator, limit = lab.wired.generator, lab.wired.bench.preset.limits.max_level

    def turn_knobs():
        generator.panel("SOUR1:VOLT:LIM:STAT OFF", "SOUR1:VOLT:OFFS 6", "TRIG2:DEL 0.01")

    def restart():
        for channel in generator.channels.values():
            channel.__init__()
        generator.drop_link(1)

    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
        for meddle in (turn_knobs, restart):
            station.burst(STEP)
            station.rest()
            meddle()
            assert time_of_light(lab, station) == true
    assert (generator.highest_voltage, generator.output_on) == (limit, False)


def test_between_parts_the_camera_waits_armed_and_a_stray_edge_does_no_harm(lab):
    lab = lab("trigger")
    camera = lab.wired.camera
    with lab.rig().station() as station:
        true = pytest.approx(time_of_light(lab, station), abs=0.001)
        station.rest()
        armed = camera.acquisition
        assert armed.running
        assert time_of_light(lab, station) == true
        assert camera.acquisition is armed

        station.burst(replace(STEP, power=0.5))
        camera.send(np.zeros(camera.shape), 0.0)
        assert time_of_light(lab, station) == true

        with station.live() as frames:
            assert next(frames).pixels.shape == camera.shape
            assert not lab.wired.generator.output_on
        assert time_of_light(lab, station) == true
