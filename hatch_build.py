"""The build hook: compiles the C libraries into the wheel, or in place for an editable install.

Where no compiler can be had, the package is built without the core: a device that only needs ``PlantLink`` can still
install it, and loading the core says what is missing. ``MSMPC_CORE=skip`` asks for that, and ``MSMPC_CORE=require``
makes it an error.
"""

import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

core = runpy.run_path(str(Path(__file__).parent / "controller/native/build.py"))

ZIG_MACHINES = ("x86_64", "AMD64", "i686", "aarch64", "arm64", "ARM64", "armv7l", "ppc64le", "s390x", "riscv64")
ZIG = "ziglang==0.17.*; " + " or ".join(f"platform_machine == '{machine}'" for machine in ZIG_MACHINES)
ZIG_BYTES = 700e6  # its wheel, unpacked, with its cache


def wanted() -> str:
    choice = os.environ.get("MSMPC_CORE") or "auto"
    if choice not in ("auto", "skip", "require"):
        raise ValueError(f"MSMPC_CORE is {choice!r}. Choose one of: auto, skip, require.")
    return choice


def can_fetch_zig() -> bool:
    """A build requirement that cannot be installed ends the installation, so look before asking for one."""
    if shutil.disk_usage(tempfile.gettempdir()).free < ZIG_BYTES:
        return False
    # -I steps out of the isolated build, to the pip that started it. Under another installer there may be none to ask.
    query = [sys.executable, "-I", "-m", "pip", "index", "versions", "--retries=1", "--no-input", "ziglang"]
    return b"No matching distribution" not in subprocess.run(query, capture_output=True).stderr


class CoreHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        if wanted() == "skip" or core["system_compiler"]():
            return []
        return [ZIG] if wanted() == "require" or can_fetch_zig() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if wanted() == "skip":
            return
        try:
            libraries = core["build"]() if version == "editable" else core["build"](Path(self._folder.name, "lib"))
        except core["NoCompilerError"] as error:
            if wanted() == "require":
                raise
            self.app.display_warning(f"msmpc is built without its core, so it cannot design or control: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(path): f"controller/native/lib/{path.name}" for path in libraries}
            # The libraries do not use Python's C interface, so one wheel serves every Python on the platform.
            platform = self.build_config.builder.get_best_matching_tag().rsplit("-", 1)[1]
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
