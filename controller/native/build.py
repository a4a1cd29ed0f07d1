"""Compiling the C, at installation. It needs only the standard library, since the build hook loads it alone."""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parents[1] / "core/c"
RECURSIONS = Path(__file__).parents[1] / "identify/recursions/c"
LIBRARIES = Path(__file__).parent / "lib"
RECURSION_FLAGS = ("-std=c99", "-O2", "-fno-math-errno", "-shared")  # their large products go to BLAS
FLAGS = (
    *("-std=c99", "-O3", "-fno-math-errno", "-shared"),
    # The loops are short and work on SIMD blocks already, so a vectorised loop or a call of memset only costs time.
    *("-fno-tree-vectorize", "-ftree-slp-vectorize", "-fno-builtin"),
    "-Wno-psabi",  # no block is passed to a function that is not inlined, so their ABI does not matter
)
# `single` is the arithmetic of exported code. The processor chooses between the other two when the core is loaded.
VARIANTS = {
    "portable": ("-DMSMPC_SIMD_WIDTH=4",),
    "avx2": ("-DMSMPC_SIMD_WIDTH=4", "-mavx2", "-mfma", "-ffp-contract=fast"),
    "single": ("-DMSMPC_SINGLE", "-O2"),
}


class BuildError(Exception):
    pass


class NoCompilerError(BuildError):
    pass


def core_header() -> str:
    """Return the text of the header that describes the core's memory."""
    return (SOURCES / "core.h").read_text(encoding="utf-8")


def library_path(variant: str, folder: Path = LIBRARIES) -> Path:
    """Return a library's path. It holds a hash of the header, so that no other memory layout is ever loaded."""
    return folder / _file_name(f"core-{variant}", core_header().encode())


def recursions_path(folder: Path = LIBRARIES) -> Path:
    """Return the path of identification's library. It holds a hash of the sources, so that no stale one is loaded."""
    return folder / _file_name("recursions", _text_of(RECURSIONS))


def system_compiler() -> list[str] | None:
    """Return the first of ``CC`` and the usual compilers that can build a library here, if any can."""
    for command in (_words(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]):
        if command and shutil.which(command[0]):
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.c")
                source.write_text("#include <math.h>\ntypedef double v __attribute__((vector_size(32)));\n")
                probe = [*command, "-shared", str(source), "-o", str(Path(folder, "probe.so"))]
                if subprocess.run(probe, capture_output=True).returncode == 0:
                    return command
    return None


def compiler() -> list[str]:
    if found := system_compiler():
        return found
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-g0"]
    raise NoCompilerError("there is no C compiler. Install gcc or clang, or run `pip install ziglang`.")


def build(folder: Path = LIBRARIES, flags: tuple[str, ...] = ()) -> list[Path]:
    """Compile the libraries for this kind of processor, unless they are up to date, and return their paths."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    recipes = {
        library_path(variant, folder): ([SOURCES / "host/host.c"], (*FLAGS, *VARIANTS[variant], *flags))
        for variant in VARIANTS
        if variant != "avx2" or is_x86
    }
    recipes[recursions_path(folder)] = ([RECURSIONS / "recursions.c"], (*RECURSION_FLAGS, *flags))
    sources = Path(__file__).read_bytes() + _text_of(SOURCES)
    stamp, digest = folder / "built", f"{platform.machine()} {hashlib.sha256(sources).hexdigest()}"
    is_current = stamp.exists() and stamp.read_text() == digest
    if stale := [path for path in recipes if not (is_current and path.exists())]:
        command = compiler()
        if not is_current:
            shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda path: compile_library(command, *recipes[path], path), stale))
        stamp.write_text(digest)
    return list(recipes)


def _text_of(sources: Path) -> bytes:
    return b"".join(path.read_bytes() for path in sorted(sources.rglob("*.[ch]")))


def _file_name(stem: str, source: bytes) -> str:
    return f"{stem}-{hashlib.sha256(source).hexdigest()[:12]}{'.dll' if sys.platform == 'win32' else '.so'}"


def _words(command: str) -> list[str]:
    """Split a command as this system's shell would. A program's path may hold spaces, and on Windows backslashes."""
    if os.path.isfile(command):
        return [command]
    return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)


def compile_library(command: list[str], sources: list[Path], flags: tuple[str, ...], path: Path) -> None:
    """Compile the sources into the shared library at ``path``, or raise BuildError."""
    # On Windows the mathematics is part of the C library, and Clang's MSVC target has no m.lib.
    system = ["-DMSMPC_API=__declspec(dllexport)"] if sys.platform == "win32" else ["-fPIC", "-lm"]
    arguments = [*command, *flags, *map(str, sources), "-o", str(path), *system]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:  # zig's own is in a home that may not exist
        caches = {"ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache}
        done = subprocess.run(arguments, capture_output=True, text=True, errors="replace", env=caches | os.environ)
    if done.returncode:
        raise BuildError(f"{command[0]} could not compile {sources[0].name}:\n{done.stderr[-2000:]}")
