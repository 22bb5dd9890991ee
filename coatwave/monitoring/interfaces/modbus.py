"""The Modbus TCP server: who may connect, and which functions it answers."""

import ipaddress
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import SimData, SimDevice

from coatwave.monitoring.board import Board
from coatwave.monitoring.interfaces.modbus_sessions import Session
from coatwave.web.guards import Address
from coatwave.web.server import authority, free_port, in_own_loop

log = logging.getLogger("coatwave")

_READING_FUNCTIONS, _WRITING_FUNCTIONS = (3, 4), (6, 16, 22, 23)


class _Connection(ServerRequestHandler):
    """Hangs up on whoever is not listed, or does not begin as Modbus does.

    A web page can make a browser send any bytes to any port, but only after an HTTP header.
    """

    _opening = b""
    _session: Any = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if (name := transport.get_extra_info("peername")) is None:  # it has hung up already
            self.close()
            return
        peer = ipaddress.ip_address(name[0].partition("%")[0])
        self._session = Session(self.server.board, peer, self.server.writers)
        if self.server.clients is not None and peer not in self.server.clients:
            self.server.turn_away(peer)
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._session is not None:
            self._session.connected = False
        super().connection_lost(exc)

    async def handle_request(self, pdu: ModbusPDU, addr: tuple | None = None) -> None:
        """From this connection's own registers, whatever the unit id."""
        response: ModbusPDU = ExceptionResponse(pdu.function_code, ExcCodes.ILLEGAL_FUNCTION)
        if pdu.function_code in _WRITING_FUNCTIONS:
            self._session.begin_writing()
        if pdu.function_code in _READING_FUNCTIONS + _WRITING_FUNCTIONS:
            response = await pdu.datastore_update(self._session, pdu.dev_id)
        response.transaction_id, response.dev_id = pdu.transaction_id, pdu.dev_id
        self.server_send(response, addr)

    def data_received(self, data: bytes) -> None:
        self._opening = (self._opening + data[:4])[:4]
        if any(self._opening[2:]):  # the protocol's id is 0
            self.close()
        if not self.is_closing:
            super().data_received(data)


class _Server(ModbusTcpServer):
    def __init__(
        self, board: Board, address: tuple[str, int], clients: frozenset[Address] | None
    ) -> None:
        super().__init__(SimDevice(0, [SimData(0)]), address=address)  # sessions replace its data
        self.board, self.clients = board, clients
        self.writers: dict[Address, Session] = {}
        self._last_stranger: Address | None = None

    def callback_new_connection(self) -> _Connection:
        return _Connection(self, None, None, None)

    def turn_away(self, peer: Address) -> None:
        if peer != self._last_stranger:
            log.warning("Modbus: %s is refused. To allow it, add --modbus-client %s.", peer, peer)
        self._last_stranger = peer


@contextmanager
def serving(
    board: Board, host: str, port: int, clients: frozenset[Address] | None
) -> Iterator[str]:
    """Gives the server's address."""
    port = free_port(host, port)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

    @asynccontextmanager
    async def opened() -> AsyncIterator[None]:
        server = _Server(board, (host, port), clients)
        await server.serve_forever(background=True)
        try:
            yield
        finally:
            await server.shutdown()

    with in_own_loop("modbus", opened()):
        yield f"modbus://{authority(host, port)}/"
