"""The master's end of a Modbus RTU line. pymodbus makes and decodes the frames; the timing is done here.

Its own client waits out the whole time-out after a damaged reply, and must be told of an adapter's echo.
"""

from math import ceil, inf
from time import monotonic, sleep

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

from msmpc.drivers.driver import Silent

QUIET_CHARACTERS = 3.5  # between two frames
SHORTEST_QUIET = 0.00175  # seconds; what the standard fixes above 19,200 baud
ADAPTER_SECONDS = 0.025  # a USB adapter may hold part of a frame back for 16 ms
MOST_SENDS = 3  # of one request whose replies are damaged
DUPLICATE_MARGIN = 1.5  # a repeated request may get a second reply, which takes about as long as the first

_ERROR_BYTES = 5  # of an exception reply, the shortest frame
_MIRRORED = (5, 6)  # the functions whose reply is a copy of the request
_READS = (1, 2, 3, 4)


class RtuLine:
    """Sends requests on an open port, one at a time, and repeats one whose reply is damaged or overdue."""

    def __init__(self, port: serial.Serial) -> None:
        self.port, self._framer = port, FramerRTU(DecodePDU(False))
        self._quiet = max(QUIET_CHARACTERS * 11 / port.baudrate, SHORTEST_QUIET)
        self.sent_at = -inf  # when a request was last sent
        self._free_at = -inf  # when the next request may be sent
        self._echoes = False  # the adapter hears what it sends; each read shows whether it does
        self._settled: set[int] = set()  # the units from which no reply to an older request can still come

    def ask(self, request: ModbusPDU, timeout: float, overdue: float) -> ModbusPDU:
        """Return the reply, or raise ``Silent`` after ``timeout`` seconds. Ask once more after ``overdue`` seconds."""
        unit = request.dev_id
        try:
            reply = self._exchange(request, timeout, overdue)
            if unit not in self._settled and request.function_code in _READS:  # such a reply does not name its request
                self._await_quiet(timeout)
                reply = self._exchange(request, timeout, overdue)
                self._settled.add(unit)
        except Silent:
            self._settled.discard(unit)
            raise
        return reply

    def _exchange(self, request: ModbusPDU, timeout: float, overdue: float) -> ModbusPDU:
        frame, port = self._framer.buildFrame(request), self.port
        sleep(max(self._free_at - monotonic(), 0.0))
        port.read(port.in_waiting)
        port.write(frame)
        began = heard_at = self.sent_at = monotonic()
        data, sends, seen = b"", 1, 0  # all that has come; and how much of it, but for echoes, before the last send
        while True:
            sleep(self._quiet / 2)
            now = monotonic()  # before the read, so that a stall of this thread is not taken for silence
            if waiting := port.in_waiting:
                data, heard_at = data + port.read(waiting), monotonic()
            heard = self._without_echo(data, frame, sends)
            if (reply := self._find_reply(heard, request)) is not None:
                if request.function_code in _READS:
                    self._echoes = frame in data
                self._free_at = heard_at + self._quiet + DUPLICATE_MARGIN * (heard_at - began) * (sends > 1)
                return reply
            has_ended = now - heard_at > max(self._quiet, ADAPTER_SECONDS)
            is_damaged = has_ended and len(heard) - seen >= _ERROR_BYTES
            if now - began > timeout:
                raise Silent
            if (is_damaged and sends < MOST_SENDS) or (has_ended and sends == 1 and now - began > overdue):
                port.write(frame)
                sends, seen, self.sent_at = sends + 1, len(heard), monotonic()

    def _without_echo(self, data: bytes, frame: bytes, sends: int) -> bytes:
        if self._echoes and frame.startswith(data):
            return b""
        return data.replace(frame, b"", sends) if self._echoes or frame[1] not in _MIRRORED else data

    def _find_reply(self, data: bytes, request: ModbusPDU) -> ModbusPDU | None:
        """Return the first sound frame in the data that can be the reply to this request."""
        unit, function = request.dev_id, request.function_code
        address = b"" if function in _READS else request.address.to_bytes(2)  # the reply to a write repeats it
        normal, error = bytes([unit, function]) + address, bytes([unit, function | 0x80])
        for head, length in ((normal, _reply_bytes(request)), (error, _ERROR_BYTES)):
            start = -1
            while 0 <= (start := data.find(head, start + 1)) <= len(data) - length:
                frame = data[start : start + length]
                if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                    return self._framer.decoder.decode(frame[1:-2])
        return None

    def _await_quiet(self, timeout: float) -> None:
        """Let late replies to older requests pass."""
        deadline = monotonic() + timeout
        while monotonic() < deadline:
            sleep(max(self._quiet, timeout / 8))
            if not self.port.read(self.port.in_waiting):
                return
        raise Silent


def _reply_bytes(request: ModbusPDU) -> int:
    """Return the length of the frame that answers a request: unit, function, data and two bytes of CRC."""
    if request.function_code not in _READS:
        return 8
    return 5 + (ceil(request.count / 8) if request.function_code <= 2 else 2 * request.count)
