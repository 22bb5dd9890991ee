import pytest

from acquisition.cameras.numbering import Numbering
from acquisition.devices import Timing
from acquisition.errors import DeviceError
from simulators.producer import film_noise
from tests.acquisition.cameras.frames import numbers, scene


@pytest.mark.parametrize("first_id", [0, 1])
def test_lost_first_frames_leave_a_gap(virtual, connect, first_id):
    device = virtual(first_id=first_id)
    camera = connect(device, Timing.TRIGGER)
    assert numbers(camera, device, "..L.") == [0, 1, 3]
    assert numbers(camera, device, "L..") == [1, 2]
    assert numbers(camera, device, "IL.I.") == [2, 4]
    assert camera.incomplete_frames == 2
    assert numbers(camera, device, ".") == [0]
    assert camera.incomplete_frames == 0


@pytest.mark.parametrize("unlucky", [1, 2])
def test_a_trial_that_loses_its_first_frame_does_not_mislead(virtual, connect, unlucky):
    def film(acquisition):
        if acquisition.number == unlucky:
            acquisition.send(scene(device), 0, lost=True)
        film_noise(acquisition)

    device = virtual(first_id=0, film=film)
    assert numbers(connect(device, Timing.CLOCK), device, "L.") == [1]


@pytest.mark.parametrize("first_id", [0, 1, 40_000])
def test_ids_that_run_on(virtual, connect, first_id):
    device = virtual(first_id=first_id, ids_restart=False)
    camera = connect(device, Timing.CLOCK)
    assert numbers(camera, device, ".L.I") == [0, 2]
    assert numbers(camera, device, "") == []
    camera.start()
    device.send(scene(device), 0)  # and never read
    camera.stop()
    assert numbers(camera, device, "I..") == [1, 2]
    with pytest.raises(DeviceError, match="first frames may have been lost"):
        numbers(camera, device, "L..")
    assert numbers(camera, device, "..") == [0, 1]


def test_ids_that_tell_nothing_serve_only_for_a_patch(virtual, connect):
    def film(acquisition):
        device.next_id += 5
        film_noise(acquisition)

    device = virtual(ids_restart=False, film=film)
    with pytest.raises(DeviceError, match="patch timing"):
        connect(device, Timing.TRIGGER)
    device = virtual(ids_restart=False, film=film)
    assert numbers(connect(device), device, ".L.") == [0, 2]


def test_ids_wrap_from_65535_to_1(virtual, connect):
    device = virtual(ids_restart=False, first_id=60_000)
    camera = connect(device)
    device.next_id = 65_533
    assert numbers(camera, device, "..LL..") == [0, 1, 4, 5]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([65535, 1, 2], [0, 1, 2]),
        ([65535, 0, 1], [0, 1, 2]),
        ([0, 65534, 2], [0, 65534, 65538]),
        ([65535, 65536], [0, 1]),
        ([2**32 - 1, 1], [0, 2]),
    ],
)
def test_wraps(ids, expected):
    numbering = Numbering()
    assert [numbering.number(frame_id, 0)[0] for frame_id in ids] == expected


@pytest.mark.parametrize("ids", [(7, 7), (500, 1), (70_000, 1)])
def test_ids_that_stand_or_fall_back_are_a_fault(ids):
    numbering = Numbering()
    numbering.number(ids[0], 0)
    with pytest.raises(DeviceError, match="cannot be counted"):
        numbering.number(ids[1], 0)
