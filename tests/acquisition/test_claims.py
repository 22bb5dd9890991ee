"""One program to a device."""

import subprocess
import sys

import pytest

from acquisition import Timing
from acquisition.claims import claim
from acquisition.errors import DeviceInUse
from acquisition.generators import VisaGenerator
from acquisition.generators.link import SerialLink, VisaLink
from simulators.instruments import serve
from tests.acquisition.generators.rig import LIMITS, light
from tests.acquisition.test_station import bench_with, station_on


@pytest.fixture(autouse=True)
def own_locks(monkeypatch, tmp_path):
    monkeypatch.setenv("COATWAVE_LOCKS", str(tmp_path / "locks"))


def test_the_holder_is_named_and_a_kill_releases_it():
    code = "from acquisition.claims import claim\nwith claim('x', 'X'): input('held\\n')"
    command = [sys.executable, "-c", code, "monitor", "--password", "secret"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with (
            pytest.raises(DeviceInUse, match=rf"`python monitor` \(process {holder.pid}, user"),
            claim("x", "X"),
        ):
            pass
        holder.kill()
    with claim("x", "X"):
        pass


def test_a_generator_in_use_is_sent_nothing_however_its_address_is_spelt():
    with serve("33522B") as instrument, VisaGenerator(instrument.resource, LIMITS) as first:
        light(first, Timing.PATCH)
        instrument.transcript.clear()
        alias = instrument.resource.replace("TCPIP::127.0.0.1", "TCPIP0::localhost")
        with VisaGenerator(alias, LIMITS, channel=2) as second:
            with pytest.raises(DeviceInUse):
                second.connect(Timing.PATCH)
            second.close()
            assert instrument.transcript == []
            first.close()
            second.connect(Timing.PATCH)


def test_a_generator_is_known_by_its_serial_number_on_another_cable(monkeypatch):
    monkeypatch.setattr(VisaLink, "names_a_whole_instrument", True)
    with serve("33522B") as lan, serve("33522B") as usb, VisaGenerator(lan.resource, LIMITS) as one:
        one.connect(Timing.PATCH)
        with VisaGenerator(usb.resource, LIMITS) as other, pytest.raises(DeviceInUse):
            other.connect(Timing.PATCH)
        assert usb.commands == ["*IDN?"]


def test_spellings_of_one_serial_port():
    links = [SerialLink(port, 1, 1) for port in ("COM3", "com3", r"\\.\COM3")]
    links.append(VisaLink("ASRL3::INSTR", 1))
    assert len({link.lock_name for link in links}) == 1
    assert SerialLink("COM4", 1, 1).lock_name != links[0].lock_name


def test_own_devices_are_held_by_their_lock_name_and_a_bench_is_not(tmp_path):
    one, other = bench_with(), bench_with()
    with station_on(one), station_on(other):
        assert not (tmp_path / "locks").exists()
    one.source.lock_name = other.source.lock_name = "DAQ 1"
    with station_on(one), pytest.raises(DeviceInUse, match="DAQ 1"), station_on(other):
        pass


def test_a_folder_that_cannot_hold_locks_is_a_warning(tmp_path, caplog):
    (tmp_path / "locks").write_text("a file")
    with claim("x", "X"):
        assert "cannot be locked" in caplog.text
