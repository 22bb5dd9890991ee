"""Three PLCs with real clients. They know names and addresses from the manual, not the code."""

import struct
from contextlib import contextmanager
from urllib.parse import urlsplit

from asyncua import sync, ua
from pymodbus.client import ModbusTcpClient

from tests.coatwave.monitoring.rigs import client_for, wait_for

KEYS = {
    "ready": "Ready",
    "busy": "Busy",
    "valid": "Valid",
    "sequence": "Sequence",
    "verdict_code": "VerdictCode",
    "heartbeat": "Heartbeat",
    "state": "State",
    "source": "Source",
    "job_number": "JobNumber",
    "alarm_pending": "AlarmPending",
    "aborted": "Aborted",
    "part_id": "PartId",
}


class Http:
    """Each command gives something true if it was accepted. `trigger` gives the result's number."""

    def __init__(self, client):
        self.client = client

    def command(self, name, **fields):
        answer = self.client.post(f"/api/{name}", json=fields)
        assert answer.status_code in (200, 400, 409)
        return answer.is_success and answer.json()

    def choose_job(self, number):
        return self.command("job", job=number)

    def trigger(self, part_id, job=None):
        answer = self.command("trigger", part_id=part_id, job=job)
        return answer and answer["expected_sequence"]

    def result(self):
        latest = self.client.get("/api/latest").json()
        return latest["sequence"], latest["first_sequence"], latest["verdict_code"]

    def status(self):
        latest = self.client.get("/api/latest").json()
        return {key: latest[key] for key in KEYS} | {"um": latest["readings"][0]["thickness_um"]}


class OpcUa:
    def __init__(self, client):
        self.client = client

    def _node(self, path):
        return self.client.get_node(f"ns=2;s={path}")

    def command(self, name, *inputs):
        method = self._node(f"Monitor/{name.title().replace('-', '')}").nodeid
        try:
            return self._node("Monitor").call_method(method, *inputs) or True
        except (ua.uaerrors.BadInvalidState, ua.uaerrors.BadInvalidArgument):
            assert self._node("Monitor/Refusal").read_value()
            return False

    def choose_job(self, number):
        return self.command("choose-job", str(number))

    def trigger(self, part_id, job=None):
        return self.command("trigger", part_id, str(job or ""))

    def result(self):
        names = ("Sequence", "FirstSequence", "VerdictCode")
        return self.client.read_values([self._node(f"Monitor/{name}") for name in names])

    def status(self):
        names = [*KEYS.values(), "Readings/all/paint/Thickness"]
        found = self.client.read_values([self._node(f"Monitor/{name}") for name in names])
        return dict(zip([*KEYS, "um"], found, strict=True))


class Modbus:
    BITS = ("trigger", "acknowledge", "job", "start", "stop", "acknowledge-alarm")
    STATES = ("stopped", "starting", "waiting", "measuring", "stopping", "stale", "fault")

    def __init__(self, client):
        self.client = client

    def read(self, address, layout):
        words = self.client.read_holding_registers(address, count=struct.calcsize(layout) // 2)
        return struct.unpack(layout, struct.pack(f">{len(words.registers)}H", *words.registers))

    def write_id(self, data):
        data += b"\0" * (len(data) % 2)
        self.client.write_registers(2, list(struct.unpack(f">{len(data) // 2}H", data)))

    def command(self, name):
        bit = 1 << self.BITS.index(name)
        self.client.write_register(0, bit)
        wait_for(lambda: self.read(200, ">H") != (0,))
        done, refusal = self.read(200, ">HH")
        self.client.write_register(0, 0)
        assert (done, self.read(200, ">H")) == (bit, (0,))
        return not refusal

    def choose_job(self, number):
        self.client.write_register(1, number)
        return self.command("job")

    def trigger(self, part_id, job=None):
        self.client.write_register(1, job or 0)
        self.write_id(part_id.encode() + b"\0")
        self.command("trigger")
        return self.read(202, ">I")[0]

    def status(self):
        names = "sequence verdict_code heartbeat state source job_number ready busy valid"
        words = self.read(204, ">I4x5H2x3H2xH6xH")
        found = dict(zip([*names.split(), "alarm_pending", "aborted"], words, strict=True))
        (part_id,), (nanometres,) = self.read(300, ">200s"), self.read(404, ">i")
        return found | {
            "state": self.STATES[found["state"]],
            "source": ("off", "on", "unknown")[found["source"]],
            "part_id": part_id.rstrip(b"\0").decode(),
            "um": None if nanometres == -1 else nanometres / 1000,
        }


@contextmanager
def modbus_plc(address):
    with ModbusTcpClient("127.0.0.1", port=urlsplit(address).port, timeout=30, retries=0) as client:
        yield Modbus(client)


@contextmanager
def all_plcs(addresses):
    http, opcua, modbus = addresses
    with client_for(http) as a, sync.Client(opcua, timeout=30) as b, modbus_plc(modbus) as c:
        yield {"http": Http(a), "opcua": OpcUa(b), "modbus": c}
