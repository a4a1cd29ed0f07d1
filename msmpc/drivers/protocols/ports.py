"""Serial ports, for Modbus RTU and for lines of text."""

import errno
import os
from contextlib import suppress

import serial

from msmpc.drivers.spec import DeviceSpec
from protocol.errors import InputError

PORT_KEYS = ("baud", "parity", "stop_bits")

# On Windows pyserial gives no errno, but its message holds the name of the system's exception.
_WINDOWS_ERRORS = {"PermissionError(": errno.EAGAIN, "FileNotFoundError(": errno.ENOENT}


def port_name(url: str) -> str:
    scheme, _, name = url.partition("://")
    if not name or "?" in name or not name.isprintable():
        raise InputError(f"url: this is not a port. Write it as {scheme}:///dev/ttyUSB0, with `baud` on its own line.")
    return name


def open_port(spec: DeviceSpec, default_baud: int) -> serial.Serial:
    try:
        return serial.Serial(
            port_name(spec.url),
            spec.baud or default_baud,
            parity=(spec.parity or "none")[0].upper(),
            stopbits=spec.stop_bits or 1,
            timeout=spec.reply_timeout,
            write_timeout=spec.reply_timeout,
            exclusive=True,
        )
    except serial.SerialException as error:
        number = error.errno or next((code for name, code in _WINDOWS_ERRORS.items() if name in str(error)), None)
        if number == errno.EAGAIN:
            raise ConnectionError("another program has the port") from None
        raise ConnectionError(os.strerror(number) if number else "it is not a serial port") from None


def close_port(port: serial.Serial) -> None:
    """Close a port and drop its unsent data, which would be an old command and would make closing wait."""
    with suppress(Exception):  # termios has an error of its own for a port that is unplugged
        if port.out_waiting:
            port.reset_output_buffer()
    with suppress(OSError):
        port.close()
