"""Filling in the templates of an export, with its public C names under the user's prefix."""

from collections.abc import Iterable
from typing import Any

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
from protocol.wire.sequence import MAX_JUMP

CONTROLLER = ("msmpc.h", "msmpc.c")  # the templates that every format has


def render(export: Export, templates: Iterable[str], **more: Any) -> dict[str, str]:
    """Return the text of the controller's two templates and of these, by name. ``more`` is for the templates to use."""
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
    blended = [path.removeprefix("tables.") for path, _, _ in export.state.places if path.startswith("tables.")]
    context = vars(export) | {
        **split_core(export.state.members.values(), blended),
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
    texts = {name: environment.get_template(name).render(context | more) for name in (*CONTROLLER, *templates)}
    code = [name for name in texts if name.endswith((".c", ".h", ".ino"))]
    names = naming.renaming(texts["msmpc.h"], "".join(texts[name] for name in code), export.prefix)
    return texts | {name: naming.renamed(texts[name], names) for name in code}


def templates_in(folder: str) -> list[str]:
    return [name for name in PackageLoader("msmpc.exporting").list_templates() if name.startswith(f"{folder}/")]
