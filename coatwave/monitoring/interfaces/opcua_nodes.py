"""The board as OPC UA variables, whose status says whether they hold."""

import asyncio
from datetime import UTC, datetime
from typing import Any

from asyncua import Node, Server, ua

from coatwave.monitoring.board import Board
from coatwave.monitoring.records import NO_PART, VERDICT_CODES, Record
from coatwave.run.results import LEAST_SOUND

_Type, _Code = ua.VariantType, ua.StatusCodes
# Name: its key in the JSON, and its type. These are always Good, and change in this order.
_STATUS = {
    "State": ("state", _Type.String),
    "Source": ("source", _Type.String),
    "Fault": ("fault", _Type.String),
    "HistoryFault": ("history_fault", _Type.String),
    "Simulated": ("simulated", _Type.Boolean),
    "Job": ("job", _Type.String),
    "JobNumber": ("job_number", _Type.UInt16),
    "Refusal": ("refusal", _Type.String),
    "AlarmPending": ("alarm_pending", _Type.Boolean),
    "RigDrifted": ("rig_drifted", _Type.Boolean),
    "Aborted": ("aborted", _Type.String),
    "VerdictCode": ("verdict_code", _Type.UInt16),
    "FirstSequence": ("first_sequence", _Type.UInt32),
    "ExpectedSequence": ("expected_sequence", _Type.UInt32),
    "Valid": ("valid", _Type.Boolean),
    "Sequence": ("sequence", _Type.UInt32),
    "Busy": ("busy", _Type.Boolean),
    "Ready": ("ready", _Type.Boolean),
    "Heartbeat": ("heartbeat", _Type.UInt32),
}
# These are Bad unless the result is valid.
_RESULT = {
    "Time": ("time", _Type.DateTime),
    "PartId": ("part_id", _Type.String),
    "Batch": ("batch", _Type.String),
    "Operator": ("operator", _Type.String),
    "Verdict": ("verdict", _Type.String),
    "Alarm": ("alarm", _Type.Boolean),
    "Drift": ("drift", _Type.Boolean),
}
_READING = {
    "Thickness": ("thickness_um", _Type.Double),
    "Uncertainty": ("std_um", _Type.Double),
    "Scatter": ("scatter_um", _Type.Double),
    "Lowest": ("lowest_um", _Type.Double),
    "Highest": ("highest_um", _Type.Double),
    "ShareOutside": ("share_outside", _Type.Double),
    "Beyond": ("beyond", _Type.String),
    "Reason": ("reason", _Type.String),
    "VerdictCode": ("verdict_code", _Type.UInt16),
    "Flags": ("flags", _Type.String),
    **{name: _RESULT[name] for name in ("Verdict", "Alarm", "Drift")},
}
_NOT_CURRENT = {
    "fault": _Code.BadDeviceFailure,
    "stale": _Code.BadTimeout,
    "stopping": _Code.BadOutOfService,
    "stopped": _Code.BadOutOfService,
}

Place = tuple[str, ...]  # the browse names below Monitor
Values = dict[Place, tuple[Any, ua.VariantType, int]]


def _values(latest: Record) -> Values:
    current = _Code.Good
    if not latest["valid"]:
        current = _NOT_CURRENT.get(latest["state"], _Code.BadWaitingForInitialData)
    result: Values = {(name,): (latest[key], t, current) for name, (key, t) in _RESULT.items()}
    for reading in latest["readings"]:
        reading = reading | {"verdict_code": VERDICT_CODES[reading["verdict"]]}
        doubtful = reading["flags"] or reading["sound_share"] < LEAST_SOUND
        for name, (key, kind) in _READING.items():
            value, code = reading[key], current
            if kind is _Type.Double and latest["valid"] and value is None:
                code = _Code.BadNoData
            elif kind is _Type.Double and latest["valid"] and doubtful:
                code = _Code.UncertainSensorNotAccurate
            result["Readings", reading["region"], reading["layer"], name] = value, kind, code
    status: Values = {(name,): (latest[key], t, _Code.Good) for name, (key, t) in _STATUS.items()}
    # A subscriber hears of changes in their order. Valid must rise after the values, and fall
    # before anything tells of the next part.
    first: Values = {} if latest["valid"] else {("Valid",): status["Valid",]}
    return first | result | status


def _variant(value: Any, kind: ua.VariantType) -> ua.Variant:
    if kind is _Type.String:
        value = " ".join(value) if isinstance(value, list) else str(value or "")
    elif kind is _Type.DateTime:
        value = datetime.fromisoformat(value) if value else datetime.now(UTC)
    elif kind is _Type.Double:
        value = float(value or 0.0)  # None goes with a Bad status, which hides the value
    elif kind is _Type.UInt32:
        value = NO_PART if value is None else value % 2**32
    elif kind is _Type.Boolean:
        value = bool(value)
    else:
        value = value or 0
    return ua.Variant(value, kind)


class Nodes:
    def __init__(self, server: Server, namespace: int, board: Board) -> None:
        self.refusal = ""  # of the last call
        self._server, self._namespace, self._board = server, namespace, board
        self._nodes: dict[Place, Node] = {}
        self._shown: Values = {}
        self._latest: Record = {}
        self._lock = asyncio.Lock()

    def names(self, place: Place) -> tuple[ua.NodeId, ua.QualifiedName]:
        # Built from parts: as plain text, a name with a colon would be parsed.
        path = [name.replace("%", "%25").replace("/", "%2F") for name in ("Monitor", *place)]
        node_id = ua.NodeId(ua.String("/".join(path)), ua.Int16(self._namespace))
        return node_id, ua.QualifiedName(place[-1] if place else "Monitor", self._namespace)

    async def node(self, place: Place, variable: ua.Variant | None = None) -> Node:
        """It is made on first use, with the objects above it."""
        if place not in self._nodes:
            parent = await self.node(place[:-1]) if place else self._server.nodes.objects
            if variable is None:
                self._nodes[place] = await parent.add_object(*self.names(place))
            else:
                self._nodes[place] = await parent.add_variable(*self.names(place), variable)
        return self._nodes[place]

    async def refresh(self) -> None:
        """Bring every variable up to date. Those of an earlier job stay, for their subscribers."""
        async with self._lock:
            latest = self._board.latest() | {"age_s": None, "refusal": self.refusal}
            if latest == self._latest:
                return
            new = _values(latest)
            gone = {
                p: (None, kind, _Code.BadOutOfService) for p, (_, kind, _) in self._shown.items()
            }
            new |= {place: value for place, value in gone.items() if place not in new}
            fresh = latest["sequence"] != self._latest.get("sequence")
            for place, value in new.items():
                if fresh or self._shown.get(place) != value:
                    await self._write(place, *value, latest)
            self._shown, self._latest = new, latest

    async def _write(
        self, place: Place, value: Any, kind: ua.VariantType, code: int, latest: Record
    ) -> None:
        now: Any = datetime.now(UTC)
        measured = latest["valid"] and (len(place) > 1 or place[0] in _RESULT)
        taken: Any = datetime.fromisoformat(latest["time"]) if measured else now
        variant, status = _variant(value, kind), ua.StatusCode(ua.UInt32(code))
        data = ua.DataValue(variant, status, SourceTimestamp=taken, ServerTimestamp=now)
        await self._server.write_attribute_value((await self.node(place, variant)).nodeid, data)
