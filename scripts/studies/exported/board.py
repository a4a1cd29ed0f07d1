"""The exported bare-metal example, run from its reset vector on an emulated Cortex-M4F."""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import uclib

from controller.arrays import Vector
from msmpc.exporting.build import Export
from msmpc.exporting.folder import export_files, write_folder
from scripts.studies.exported.host import run

FLASH, RAM, SYSTEM = 0x08000000, 0x20000000, 0xE000E000
_SPACE = 1 << 24
_SYSTICK_CONTROL, _SYSTICK_RELOAD, _WRAPPED = 0x10, 0x14, 1 << 16
_PAINT = b"\xa5"


class _Counter(ctypes.Structure):
    _fields_ = [("instructions", ctypes.c_uint64), ("origin", ctypes.c_uint64), ("flash", ctypes.c_char_p)]


class Board:
    """The firmware, built and started.

    ``flash``, ``static_ram`` and ``stack`` are its bytes, and ``instructions`` has each period's count. ``calls``
    names the functions that it is to keep for ``call``, without their prefix.
    """

    def __init__(self, export: Export, folder: Path, calls: Sequence[str] = ()) -> None:
        write_folder(folder, export_files(export))
        build = folder / "board"
        kept = "-DCMAKE_EXE_LINKER_FLAGS=" + " ".join(f"-Wl,-u,msmpc_{name}" for name in calls)
        run("cmake", "-S", folder, "-B", build, "-DCMAKE_TOOLCHAIN_FILE=examples/cortex_m4/toolchain.cmake", kept)
        run("cmake", "--build", build)
        run("arm-none-eabi-objcopy", "-O", "binary", build / "firmware.elf", build / "firmware.bin")
        symbols = [line.split() for line in run("arm-none-eabi-nm", "-S", build / "firmware.elf").splitlines()]
        self._address = {symbol[-1]: int(symbol[0], 16) for symbol in symbols if len(symbol) > 2}
        self.sizes = {symbol[-1]: int(symbol[1], 16) for symbol in symbols if len(symbol) > 3}
        self._image = (build / "firmware.bin").read_bytes()
        self.flash, self.static_ram = len(self._image), self._address["bss_end"] - RAM
        self._real, self._inputs = np.dtype(export.tuning.tables.flavour.real), len(export.design.problem.inputs)
        self._outputs, self._period = len(export.design.problem.outputs), export.design.period
        self.instructions: list[int] = []
        self.status = -1

        self._cpu = cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        cpu.mem_map(FLASH, _SPACE, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        cpu.mem_write(FLASH, self._image)
        cpu.mem_map(RAM, self._address["stack_top"] - RAM, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        cpu.mem_write(RAM, _PAINT * (self._address["stack_top"] - RAM))
        cpu.mmio_map(SYSTEM, 0x1000, self._read_register, None, self._write_register, None)
        self._count_instructions(build)
        self._registers: dict[int, int] = {}
        self._ticks = 0
        stack, reset = np.frombuffer(self._image[:8], "<u4").tolist()
        cpu.reg_write(arm_const.UC_ARM_REG_SP, stack)
        self._run(reset)

    def step(self, measured: Any, setpoints: Any = None) -> Vector:
        """Let one period pass, by a core clock of 16 MHz, and return the inputs."""
        setpoints = np.full(self._outputs, np.nan) if setpoints is None else setpoints
        with np.errstate(over="ignore"):
            given = np.r_[measured, setpoints].astype(self._real).tobytes()
        self._cpu.mem_write(self._address["board"], given)
        self._ticks = round(self._period * 16e6 / (self._registers[_SYSTICK_RELOAD] + 1))
        self._counter.instructions = 0
        self._run(self._cpu.reg_read(arm_const.UC_ARM_REG_PC) | 1)
        self.instructions.append(self._counter.instructions)
        answer = bytes(self._cpu.mem_read(self._address["board"] + len(given), self._inputs * self._real.itemsize + 4))
        self.status = int.from_bytes(answer[-4:], "little")
        return np.frombuffer(answer[:-4], self._real).astype(float)

    def call(self, name: str, *arguments: int | float | Vector) -> int:
        """Call a function on the firmware's state between two periods, as an interrupt would."""
        cpu, waiting = self._cpu, self._cpu.context_save()
        top, words = cpu.reg_read(arm_const.UC_ARM_REG_SP) & -8, [self._address["state"]]
        for argument in arguments:
            if isinstance(argument, float):
                cpu.reg_write(arm_const.UC_ARM_REG_D0, int.from_bytes(self._real.type(argument).tobytes(), "little"))
            elif isinstance(argument, np.ndarray):
                top = (top - argument.size * self._real.itemsize) & -8
                cpu.mem_write(top, argument.astype(self._real).tobytes())
                words.append(top)
            else:
                words.append(argument)
        for register, word in enumerate(words[:4]):
            cpu.reg_write(arm_const.UC_ARM_REG_R0 + register, word)
        cpu.mem_write(top - 8, np.array(words[4:], "<u4").tobytes())
        cpu.reg_write(arm_const.UC_ARM_REG_SP, top - 8)
        cpu.reg_write(arm_const.UC_ARM_REG_LR, FLASH | 1)  # the vector table, which is never run
        self._counter.instructions = 0
        cpu.emu_start(self._address[f"msmpc_{name}"] | 1, FLASH)
        if name == "step":
            self.instructions.append(self._counter.instructions)
        result: int = cpu.reg_read(arm_const.UC_ARM_REG_R0)
        cpu.context_restore(waiting)
        return result

    @property
    def memory(self) -> bytes:
        """The controller's whole state, which can be set back."""
        return bytes(self._cpu.mem_read(self._address["state"], self.sizes["state"]))

    @memory.setter
    def memory(self, state: bytes) -> None:
        self._cpu.mem_write(self._address["state"], state)

    @property
    def stack(self) -> int:
        """The most bytes of stack that the firmware has used."""
        free = self._cpu.mem_read(self._address["bss_end"], self._address["stack_top"] - self._address["bss_end"])
        return len(free.lstrip(_PAINT))

    def _run(self, start: int) -> None:
        """Emulate until the firmware waits for a tick that has not come."""
        self._cpu.emu_start(start, 0)

    def _read_register(self, cpu: unicorn.Uc, offset: int, size: int, _: None) -> int:
        if offset == _SYSTICK_CONTROL and self._ticks:
            self._ticks -= 1
            self._counter.instructions = 0  # waiting is no work
            return _WRAPPED
        if offset == _SYSTICK_CONTROL:
            cpu.emu_stop()
        return self._registers.get(offset, 0)

    def _write_register(self, cpu: unicorn.Uc, offset: int, size: int, value: int, _: None) -> None:
        self._registers[offset] = value

    def _count_instructions(self, build: Path) -> None:
        run("cc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("counter.c"), "-o", build / "counter.so")
        self._hook, self._counter = ctypes.CDLL(str(build / "counter.so")), _Counter(0, FLASH, self._image)
        everywhere = ctypes.c_uint64(1), ctypes.c_uint64(0)
        hook = unicorn.UC_HOOK_BLOCK, self._hook.count_block, ctypes.byref(self._counter), *everywhere
        if uclib.uc_hook_add(self._cpu._uch, ctypes.byref(ctypes.c_size_t()), *hook):
            raise RuntimeError("Unicorn refused the hook that counts instructions")
