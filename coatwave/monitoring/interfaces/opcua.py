"""The OPC UA server: who may log in, and the handshake's methods."""

import asyncio
import hmac
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from _coatwave_errors import InputError
from coatwave.monitoring.board import Board
from coatwave.monitoring.interfaces.opcua_certificate import application_uri, key_and_certificate
from coatwave.monitoring.interfaces.opcua_nodes import Nodes
from coatwave.monitoring.tasks import Refused
from coatwave.web.server import authority, free_port, in_own_loop

NAMESPACE = "urn:coatwave:monitor"

_Type, _Code = ua.VariantType, ua.StatusCodes
# The standard requires these of a server, and asyncua leaves them Null. Some PLCs then refuse to
# connect. For a limit, 0 means that there is none.
_CAPABILITIES = {
    "MaxBrowseContinuationPoints": ua.Variant(0, _Type.UInt16),
    "MaxQueryContinuationPoints": ua.Variant(0, _Type.UInt16),
    "MaxHistoryContinuationPoints": ua.Variant(0, _Type.UInt16),
    "MinSupportedSampleRate": ua.Variant(0.0, _Type.Double),
    "LocaleIdArray": ua.Variant(["en"], _Type.String),
    "ServerProfileArray": ua.Variant([], _Type.String),
    "SoftwareCertificates": ua.Variant([], _Type.ExtensionObject),
}


class _Users(UserManager):
    """Nobody is an administrator, so nobody can write a variable."""

    def __init__(self, login: tuple[str, str] | None) -> None:
        self._login = login

    def get_user(
        self, iserver: Any, username: Any = None, password: Any = None, certificate: Any = None
    ) -> User | None:
        offered = repr((username, password)).encode()
        if self._login is None or hmac.compare_digest(offered, repr(self._login).encode()):
            return User(role=UserRole.User)
        return None


async def _server(address: str, host: str, login: tuple[str, str] | None, folder: Path) -> Server:
    server, name = Server(user_manager=_Users(login)), socket.gethostname()
    await server.init()
    await server.set_application_uri(application_uri(name))
    for capability, value in _CAPABILITIES.items():
        node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_{capability}"))
        await node.write_value(value)
    await server.get_node(ua.ObjectIds.Server_Auditing).write_value(False)
    server.set_server_name("coatwave monitor")
    server.set_endpoint(address)
    if login is None:
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        return server
    key, certificate = key_and_certificate(folder, name, host)
    await server.load_certificate(certificate)
    await server.load_private_key(key)
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.set_identity_tokens([ua.UserNameIdentityToken])
    return server


@dataclass(frozen=True)
class _Method:
    """Its inputs may be left out from the right. All reach `act` as text, whatever their type."""

    act: Callable[..., int | None]
    inputs: dict[str, ua.VariantType] = field(default_factory=dict)
    outputs: dict[str, ua.VariantType] = field(default_factory=dict)
    on_bad_inputs: Callable[[str], None] = lambda why: None

    def call(self, arguments: tuple[ua.Variant, ...]) -> list[ua.Variant]:
        given = [argument.Value for argument in arguments]
        kinds = (str, int, type(None), *[float] * (_Type.Double in self.inputs.values()))
        if len(given) > len(self.inputs) or not all(isinstance(v, kinds) for v in given):
            why = f"The inputs are: {', '.join(self.inputs) or 'none'}."
            self.on_bad_inputs(why)
            raise InputError(why)
        texts = ["" if value is None else str(value) for value in given]
        answer = self.act(*texts, *[""] * (len(self.inputs) - len(texts)))
        return [ua.Variant(answer and answer % 2**32, kind) for kind in self.outputs.values()]


def _methods(board: Board) -> dict[str, _Method]:
    def acknowledge(sequence: str) -> None:
        if not (sequence or "0").isdecimal() or len(sequence) > 10:
            raise InputError("Sequence must be the result's number, or 0 for the last result.")
        board.acknowledge(int(sequence or "0") or None)

    def trigger(*texts: str) -> int:
        return board.trigger(*texts)["expected_sequence"]

    part = {"PartId": _Type.String, "Job": _Type.String}
    promise = {"ExpectedSequence": _Type.UInt32}
    return {
        "ChooseJob": _Method(board.choose_job, {"Job": _Type.String}),
        "Trigger": _Method(trigger, part, promise, board.refuse_trigger),
        # A method of its own, because a PLC checks its call against the list of inputs.
        "TriggerInBatch": _Method(
            trigger,
            part | {"Batch": _Type.String, "Operator": _Type.String},
            promise,
            board.refuse_trigger,
        ),
        "Acknowledge": _Method(acknowledge, {"Sequence": _Type.UInt32}),
        "AcknowledgeAlarm": _Method(board.acknowledge_alarm),
        "SetSpeed": _Method(board.set_speed, {"MetresPerMinute": _Type.Double}),
        "Start": _Method(board.start),
        "Stop": _Method(board.stop),
    }


async def _add_method(nodes: Nodes, name: str, method: _Method) -> None:
    async def called(parent: ua.NodeId, *arguments: ua.Variant) -> Any:
        answer: Any
        try:
            answer, nodes.refusal = await asyncio.to_thread(method.call, arguments), ""
        except (Refused, InputError) as error:
            code = _Code.BadInvalidState if isinstance(error, Refused) else _Code.BadInvalidArgument
            answer, nodes.refusal = ua.StatusCode(ua.UInt32(code)), str(error)
        await nodes.refresh()
        return answer

    def described(types: dict[str, ua.VariantType]) -> list[ua.Argument]:
        scalar: Any = ua.ValueRank.Scalar
        return [
            ua.Argument(ua.String(label), ua.NodeId(ua.Int32(kind.value)), scalar)
            for label, kind in types.items()
        ]

    signature = described(method.inputs), described(method.outputs)
    await (await nodes.node(())).add_method(*nodes.names((name,)), called, *signature)


async def _populate(server: Server, board: Board) -> Nodes:
    nodes = Nodes(server, await server.register_namespace(NAMESPACE), board)
    await nodes.refresh()
    for name, method in _methods(board).items():
        await _add_method(nodes, name, method)

    async def before_read(event: Any, dispatcher: Any) -> None:
        """A trigger may have come by another way since the last tick."""
        if event.is_external:
            await nodes.refresh()

    server.subscribe_server_callback(CallbackType.PreRead, before_read)
    return nodes


@contextmanager
def serving(
    board: Board, host: str, port: int, login: tuple[str, str] | None, folder: Path
) -> Iterator[str]:
    """Gives the server's address. With a login, its certificate is kept in `folder`."""
    port = free_port(host, port)
    address = f"opc.tcp://{authority(host, port)}/"
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    nodes: Nodes

    @asynccontextmanager
    async def opened() -> AsyncIterator[None]:
        nonlocal nodes
        server = await _server(address, host, login, folder)
        server.socket_address = (host, port)
        nodes = await _populate(server, board)
        async with server:
            yield

    with in_own_loop("opc ua", opened(), lambda: nodes.refresh()):
        yield address
