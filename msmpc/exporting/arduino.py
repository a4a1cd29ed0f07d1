"""An export as an Arduino library, which PlatformIO takes too."""

from controller.wording import toml_key, toml_string
from msmpc.exporting.build import Export
from msmpc.exporting.folder import stamped
from msmpc.exporting.naming import free_name
from msmpc.exporting.rendering import render

_FIELD_BYTES = 18  # the most that a field has beside its name, as in ":-10.000000e-308,"
_SPARE_LINE = 128  # bytes, for lines of parameters


def arduino_files(export: Export) -> dict[str, str]:
    """Return the text of each file, by its path in the library's folder."""
    problem, taken = export.design.problem, set[str]()

    def field(name: str) -> str:
        """Return a name that a serial line can carry, and that no other field has."""
        taken.add(free := free_name(name.replace(",", "_").replace(":", "_"), taken))
        return free

    fields = {name: field(name) for name in (*problem.outputs, *problem.disturbances, *problem.inputs)}
    parameters = [field(f"{rule.name}.forecast" if rule.kind == "FORECAST" else rule.name) for rule in export.rules]
    own = {name: field(name) for name in ("status", "refused", "mode", "rearm")}
    longest_line = sum(len(name.encode()) + _FIELD_BYTES for name in (*fields.values(), *own.values())) + _SPARE_LINE
    paths = {
        "arduino/library.properties": "library.properties",
        "arduino/README.md": "README.md",
        "arduino/serial_lines.ino": "examples/serial_lines/serial_lines.ino",
        "arduino/device.toml": "examples/serial_lines/device.toml",
    }
    context = {"fields": fields, "parameter_fields": parameters, "own": own, "longest_line": longest_line}
    texts = render(export, paths, **context, toml_key=toml_key, toml_string=toml_string)
    paths |= {"msmpc.h": f"src/{export.prefix}.h", "msmpc.c": f"src/{export.prefix}.c"}
    return stamped({paths[name]: text for name, text in texts.items()})
