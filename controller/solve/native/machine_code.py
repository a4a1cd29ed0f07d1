"""The compiled solver, kept on disk as plain machine code.

Loading that takes milliseconds. Numba's own cache would have every start of the daemon import and set up the whole
compiler, and it overlooks changes to the files that a cached function calls into.
"""

import ctypes
import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from controller.solve.native.workspace import Workspace

_ENTRY = "msmpc_advance"
_SIGNATURE = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_DIGEST_BYTES = 32

_engines: list[Any] = []  # the code lives as long as its engine

logger = logging.getLogger("msmpc")


def load_entry(example: Workspace) -> Callable[[int, int, int, int], int]:
    """The function of ``entry.compile_entry``. Any workspace will do as the example of its argument."""
    if not _engines:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        name = f"native-{_fingerprint()}.bin"
        code = next((code for folder in _folders() if (code := _read(folder / name))), None)
        if code is None:
            code = _compile(example)
            _write(name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
    return _SIGNATURE(_engines[0].get_function_address(_ENTRY))


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _machine() -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=_features(), opt=3, jit=True)


def _fingerprint() -> str:
    digest = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_process_triple()} {llvm.get_host_cpu_name()}".encode())
    digest.update(_features().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _folders() -> Iterator[Path]:
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # a service may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "msmpc"


def _compile(example: Workspace) -> bytes:
    logger.info("Compiling the solver. This happens once.")
    from controller.solve.native.entry import compile_entry

    text, name = compile_entry(example)
    module = llvm.parse_assembly(text)
    for function in module.functions:
        if function.name == name:
            function.name = _ENTRY
        elif not function.is_declaration:
            function.linkage = "internal"
    return bytes(_machine().emit_object(module))


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{name}.{os.getpid()}"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)
            return
    logger.warning("The compiled solver cannot be kept, so each start compiles it. Point XDG_CACHE_HOME to a folder.")
