"""Rendering an export's files, and writing them all or none, but never over a user's own work."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from controller.storage.designfile import fingerprint
from msmpc import __version__
from msmpc.exporting import naming
from msmpc.exporting.build import Export
from msmpc.exporting.data import literal, literals
from msmpc.exporting.parameters import signal_constants
from msmpc.exporting.sources import split_core
from msmpc.exporting.text import export_figures, export_warnings
from msmpc.exporting.trial import INPUT_TOLERANCE, input_ranges
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

_INCLUDED = "calls.c"  # a template that msmpc.c includes
_COMMENTS = {".md": "<!-- {} -->", ".txt": "# {}", ".cmake": "# {}"}
_STAMP = re.compile(r"Written by msmpc export\. Checksum ([0-9a-f]{12})")


def export_files(export: Export) -> dict[str, str]:
    """Return the text of each file, by its path in the folder."""
    real = np.dtype(export.tuning.tables.flavour.real)
    environment = Environment(
        loader=PackageLoader("msmpc.exporting"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "c_string": naming.c_string,
        "markdown": naming.markdown,
        "real": lambda value: literal(real.type(value)),
        "reals": lambda values: literals(np.ravel(values).astype(real)),
    }
    context = vars(export) | {
        **split_core(export.state.members.values()),
        "problem": export.design.problem,
        "constants": signal_constants(export.tuning.made),
        "version": __version__,
        "fingerprint": fingerprint(export.design)[:16],
        "max_jump": MAX_JUMP,
        "ranges": input_ranges(export.tuning),
        "tolerance": INPUT_TOLERANCE[export.precision],
        "figures": export_figures(export),
        "warning": " ".join(export_warnings(export)),
    }
    templates = environment.list_templates(filter_func=lambda name: name != _INCLUDED)
    texts = {name: environment.get_template(name).render(context) for name in templates}
    code = [name for name in texts if name.endswith((".c", ".h"))]
    names = naming.renaming(texts["msmpc.h"], "".join(texts[name] for name in code), export.prefix)
    texts |= {name: naming.renamed(texts[name], names) for name in code}
    return {name.replace(naming.DEFAULT_PREFIX, export.prefix): _stamped(name, text) for name, text in texts.items()}


def write_folder(folder: Path, files: dict[str, str]) -> None:
    """Write the files, replacing an earlier export. Other files in the folder stay."""
    try:
        for name in files:
            _check_replaceable(folder, folder / name)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder, ignore_cleanup_errors=True) as drafts:
            for number, (name, text) in enumerate(files.items()):
                Path(drafts, str(number)).write_text(text, encoding="utf-8", newline="\n")
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for number, name in enumerate(files):
                Path(drafts, str(number)).replace(folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from error


def _check_replaceable(folder: Path, path: Path) -> None:
    for parent in path.parents:
        if parent.exists() and not parent.is_dir():
            raise InputError(f"{parent}: this is a file, and the export needs a folder. Choose another path.")
        if parent.is_relative_to(folder) and parent.exists() and not os.access(parent, os.W_OK):
            raise InputError(f"{parent}: this folder cannot be written. Choose another.")
    if path.exists():
        first, _, rest = (path.read_text(encoding="utf-8", errors="replace") if path.is_file() else "").partition("\n")
        stamp = _STAMP.search(first)
        if not stamp or stamp[1] != _checksum(rest):
            cause = "has been edited since it was exported" if stamp else "is not from an earlier export"
            raise InputError(f"{path}: it {cause}, and would be lost. Move it away, or choose another folder.")


def _stamped(name: str, text: str) -> str:
    comment = _COMMENTS.get(Path(name).suffix, "/* {} */")
    return comment.format(f"Written by msmpc export. Checksum {_checksum(text)}") + "\n" + text


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
