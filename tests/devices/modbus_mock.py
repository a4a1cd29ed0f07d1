"""Modbus units with the faults of real ones, on TCP or a pseudo-terminal. It shares no code with any library."""

import os
import select
import socket
import struct
import tty
from collections import defaultdict
from contextlib import contextmanager, suppress

from scripts.studies.lab.processes import repeating

HANG_UP = b"hang up"


def with_crc(frame):
    crc = 0xFFFF
    for bit in (byte >> place & 1 for byte in frame for place in range(8)):
        crc = crc >> 1 ^ 0xA001 * ((crc ^ bit) & 1)
    return frame + crc.to_bytes(2, "little")


class Units:
    """Registers by unit and address, which both read functions serve.

    ``fault(unit, function, address)`` may give an exception code, ``b""`` for silence, or ``HANG_UP``. On a serial
    line, ``damage`` holds functions that each spoil one reply.
    """

    def __init__(self):
        self.registers, self.writes, self.requests = defaultdict(int), [], []
        self.fault, self.damage, self.echoes = lambda *_: None, [], False

    def answer(self, unit, request):
        function, start, count = struct.unpack_from(">BHH", request)
        self.requests.append((unit, function, start))
        if (fault := self.fault(unit, function, start)) is not None:
            return bytes([function | 0x80, fault]) if isinstance(fault, int) else fault
        if function in (3, 4):
            words = [self.registers[unit, start + offset] for offset in range(count)]
            return struct.pack(f">BB{count}H", function, 2 * count, *words)
        for offset, word in enumerate([count] if function == 6 else struct.unpack_from(f">{count}H", request, 6)):
            self.registers[unit, start + offset] = word
            self.writes.append((unit, start + offset, word))
        return request[:5]

    @contextmanager
    def on_tcp(self):
        listener, peers = socket.create_server(("127.0.0.1", 0)), []

        def serve():
            for end in select.select([listener, *peers], [], [], 0.02)[0]:
                if end is listener:
                    peers.append(listener.accept()[0])
                    continue
                with suppress(OSError):
                    if (frame := end.recv(260)) and (reply := self.answer(frame[6], frame[7:])) != HANG_UP:
                        end.sendall(reply and frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6]) + reply)
                        continue
                peers.remove(end)
                end.close()

        with listener, repeating(serve):
            yield f"modbus://127.0.0.1:{listener.getsockname()[1]}"
        for end in peers:
            end.close()

    @contextmanager
    def on_line(self):
        (master, slave), pending = os.openpty(), bytearray()
        tty.setraw(slave)

        def serve():
            if select.select([master], [], [], 0.02)[0]:
                pending.extend(os.read(master, 1024))
            while len(pending) >= 8 and len(pending) >= (size := 9 + pending[6] if pending[1] == 16 else 8):
                frame, pending[:] = bytes(pending[:size]), pending[size:]
                assert with_crc(frame[:-2]) == frame
                os.write(master, frame * self.echoes)
                if reply := self.answer(frame[0], frame[1:-2]):
                    os.write(master, (self.damage.pop() if self.damage else bytes)(with_crc(frame[:1] + reply)))

        with repeating(serve):
            yield f"modbus-rtu://{os.ttyname(slave)}"
        os.close(master)
        os.close(slave)
