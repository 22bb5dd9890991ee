"""The latest result as read-only OPC UA variables, whose status says whether they hold."""

import asyncio
import hmac
import logging
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import Node, Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography.x509.oid import ExtendedKeyUsageOID

from coatwave.analysis.judging import LEAST_SOUND
from coatwave.monitoring.board import Board, Record
from coatwave.monitoring.web import authority, listen

NAMESPACE = "urn:coatwave:monitor"
_POLL_SECONDS = 0.05

_Type, _Code = ua.VariantType, ua.StatusCodes
# Name: its key in the JSON, and its type. These are always Good.
_STATUS = {
    "State": ("state", _Type.String),
    "Valid": ("valid", _Type.Boolean),
    "Source": ("source", _Type.String),
    "Fault": ("fault", _Type.String),
    "Simulated": ("simulated", _Type.Boolean),
}
# These are Bad unless the result is current.
_RESULT = {
    "Time": ("time", _Type.DateTime),
    "PartId": ("part_id", _Type.String),
    "Verdict": ("verdict", _Type.String),
    "Alarm": ("alarm", _Type.Boolean),
    "Drift": ("drift", _Type.Boolean),
}
_READING = {
    "Thickness": ("thickness_um", _Type.Double),
    "Uncertainty": ("std_um", _Type.Double),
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


def _values(latest: Record, heartbeat: int) -> Values:
    current = _Code.Good
    if not latest["valid"]:
        current = _NOT_CURRENT.get(latest["state"], _Code.BadWaitingForInitialData)
    values: Values = {(name,): (latest[key], t, _Code.Good) for name, (key, t) in _STATUS.items()}
    values |= {(name,): (latest[key], t, current) for name, (key, t) in _RESULT.items()}
    for reading in latest["readings"]:
        doubtful = reading["flags"] or reading["sound_share"] < LEAST_SOUND
        for name, (key, kind) in _READING.items():
            code = current
            if kind is _Type.Double and latest["valid"] and reading[key] is None:
                code = _Code.BadNoData
            elif kind is _Type.Double and latest["valid"] and doubtful:
                code = _Code.UncertainSensorNotAccurate
            values["Readings", reading["region"], reading["layer"], name] = reading[key], kind, code
    # Last, so that a client which sees it rise finds the new values in place.
    values["Sequence",] = (latest["sequence"], _Type.UInt32, _Code.Good)
    values["Heartbeat",] = (heartbeat, _Type.UInt32, _Code.Good)
    return values


def _variant(value: Any, kind: ua.VariantType) -> ua.Variant:
    if kind is _Type.String:
        value = " ".join(value) if isinstance(value, list) else str(value or "")
    elif kind is _Type.DateTime:
        value = datetime.fromisoformat(value) if value else datetime.now(UTC)
    elif kind is _Type.Double:
        value = float(value or 0.0)  # None goes with a Bad status, which hides the value
    return ua.Variant(value, kind)


class _Users(UserManager):
    """Nobody is an administrator, so nobody can write."""

    def __init__(self, login: tuple[str, str] | None) -> None:
        self._login = login

    def get_user(
        self, iserver: Any, username: Any = None, password: Any = None, certificate: Any = None
    ) -> User | None:
        offered = repr((username, password)).encode()
        if self._login is None or hmac.compare_digest(offered, repr(self._login).encode()):
            return User(role=UserRole.User)
        return None


async def _server(address: str, login: tuple[str, str] | None, folder: Path) -> Server:
    server, name = Server(user_manager=_Users(login)), socket.gethostname()
    await server.init()
    await server.set_application_uri(f"urn:{name}:coatwave")
    server.set_server_name("coatwave monitor")
    server.set_endpoint(address)
    if login is None:
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        return server
    # Kept between starts, since clients are told once to trust it.
    key, certificate = folder / "coatwave-opcua-key.pem", folder / "coatwave-opcua.der"
    uses = [ExtendedKeyUsageOID.SERVER_AUTH]
    await setup_self_signed_certificate(
        key, certificate, server.get_application_uri(), name, uses, {}
    )
    key.chmod(0o600)
    await server.load_certificate(certificate)
    await server.load_private_key(key)
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.set_identity_tokens([ua.UserNameIdentityToken])
    return server


async def _add_nodes(server: Server, values: Values) -> dict[Place, Node]:
    index = await server.register_namespace(NAMESPACE)
    nodes: dict[Place, Node] = {}
    for place, (value, kind, _) in values.items():
        parent = server.nodes.objects
        for depth in range(len(place) + 1):
            here = place[:depth]
            if here not in nodes:
                # Built from parts: as plain text, a name with a colon would be parsed.
                path = (name.replace("%", "%25").replace("/", "%2F") for name in ("Monitor", *here))
                node_id = ua.NodeId(ua.String("/".join(path)), ua.Int16(index))
                name = ua.QualifiedName(here[-1] if here else "Monitor", index)
                if here == place:
                    nodes[here] = await parent.add_variable(node_id, name, _variant(value, kind))
                else:
                    nodes[here] = await parent.add_object(node_id, name)
            parent = nodes[here]
    return nodes


async def _publish(
    server: Server, nodes: dict[Place, Node], new: Values, old: Values, latest: Record
) -> None:
    now: Any = datetime.now(UTC)
    taken: Any = datetime.fromisoformat(latest["time"]) if latest["valid"] else now
    fresh = new["Sequence",] != old.get(("Sequence",))
    for place, (value, kind, code) in new.items():
        if fresh or old.get(place) != new[place]:
            measured = len(place) > 1 or place[0] in _RESULT
            data = ua.DataValue(
                _variant(value, kind),
                ua.StatusCode(ua.UInt32(code)),
                SourceTimestamp=taken if measured else now,
                ServerTimestamp=now,
            )
            await server.write_attribute_value(nodes[place].nodeid, data)


async def _serve(server: Server, board: Board, ready: Future[None], over: threading.Event) -> None:
    start, latest = time.monotonic(), board.latest()
    shown = _values(latest, 0)
    nodes = await _add_nodes(server, shown)
    await _publish(server, nodes, shown, {}, latest)
    async with server:
        ready.set_result(None)
        while not over.is_set():
            await asyncio.sleep(_POLL_SECONDS)
            latest = board.latest()
            values = _values(latest, int(time.monotonic() - start))
            await _publish(server, nodes, values, shown, latest)
            shown = values


@contextmanager
def serving(
    board: Board, host: str, port: int, login: tuple[str, str] | None, folder: Path
) -> Iterator[str]:
    """Gives the server's address. With a login, its certificate is kept in `folder`."""
    with listen(host, port) as trial:
        port = trial.getsockname()[1]
    address = f"opc.tcp://{authority(host, port)}/"
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    ready: Future[None] = Future()
    over = threading.Event()

    async def main() -> None:
        try:
            server = await _server(address, login, folder)
            server.socket_address = (host, port)
            await _serve(server, board, ready, over)
        except Exception as error:
            if ready.done():
                raise
            ready.set_exception(error)

    thread = threading.Thread(target=lambda: asyncio.run(main()), name="opc ua", daemon=True)
    thread.start()
    try:
        ready.result()
        yield address
    finally:
        over.set()
        thread.join(5)
