"""Compiled kernels, kept on disk as plain machine code.

Loading that takes milliseconds. Numba's own cache would have every start of the daemon import and set up the whole
compiler, and it overlooks changes to the files that a cached function calls into.
"""

import ctypes
import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from controller.compiled.memory import Addresses

_ENTRY = "msmpc_entry"
_SIGNATURE = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_DIGEST_BYTES = 32

_engines: dict[str, Any] = {}  # the code lives as long as its engine

logger = logging.getLogger("msmpc")


class Compiled:
    """The kernel ``name``, such as "package.module.function", on one workspace.

    ``call(flag)`` runs it and leaves its result in ``result[0]``. It may call kernels of its own package only.
    """

    def __init__(self, name: str, workspace: tuple[Any, ...]) -> None:
        if name not in _engines:
            _engines[name] = _load(name, workspace)
        self._addresses, self._result = Addresses(workspace), np.zeros(2, dtype=np.int64)
        self.result = self._result.data
        function, result = _SIGNATURE(_engines[name].get_function_address(_ENTRY)), self._result.ctypes.data
        self.call: Callable[[bool], object] = partial(function, result, result + 8, self._addresses.start)


def _load(name: str, example: tuple[Any, ...]) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    file = f"{name}-{_fingerprint(name)}.bin"
    code = next((code for folder in _folders() if (code := _read(folder / file))), None)
    if code is None:
        code = _compile(name, example)
        _write(file, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _machine() -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=_features(), opt=3, jit=True)


def _fingerprint(name: str) -> str:
    digest = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_process_triple()} {llvm.get_host_cpu_name()}".encode())
    digest.update(_features().encode())
    here = Path(__file__).parent
    for source in sorted([*here.glob("*.py"), *here.parents[1].joinpath(*name.split(".")[:-2]).glob("*.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _folders() -> Iterator[Path]:
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # a service may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "msmpc"


def _compile(name: str, example: tuple[Any, ...]) -> bytes:
    if not _engines:
        logger.info("Compiling the solver. This happens once.")
    from controller.compiled.entry import compile_entry

    home, _, kernel = name.rpartition(".")
    text, mangled = compile_entry(getattr(import_module(home), kernel), example)
    module = llvm.parse_assembly(text)
    for function in module.functions:
        if function.name == mangled:
            function.name = _ENTRY
        elif not function.is_declaration:
            function.linkage = "internal"
    # Now that nothing else can call them, the kernels need not be handed the whole workspace, word by word.
    machine, options = _machine(), llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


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
