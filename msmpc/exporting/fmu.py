"""An export as a co-simulation FMU of FMI 2.0, with its sources and a binary for this machine."""

import hashlib
import io
import sys
import tempfile
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from controller.native.build import BuildError, compile_library, compiler
from controller.parameters.names import Names
from controller.storage.designfile import fingerprint
from controller.storage.files import check_target, write_whole
from msmpc import __version__
from msmpc.exporting.build import Export
from msmpc.exporting.naming import free_name
from msmpc.exporting.parameters import ParameterRule
from msmpc.exporting.rendering import render
from protocol.errors import InputError, MsmpcError

_STAMP = b"Written by msmpc export."  # the archive's comment
_FLAGS = ("-std=c99", "-O2", "-fno-math-errno", "-shared", "-fvisibility=hidden")
_SYSTEM, _SUFFIX = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}.get(sys.platform, ("linux", ".so"))
_VARIABILITY = {"input": "discrete", "output": "discrete", "parameter": "tunable"}


@dataclass(frozen=True)
class Variable:
    """One of the FMU's variables. Its value reference is its place among those of its type, as in msmpc_fmu.c."""

    name: str
    type: str
    causality: str
    start: float
    description: str


def check_fmu_path(path: Path) -> None:
    """Refuse a path that tools would not open, or at which a file would be lost that is not an earlier export."""
    if path.suffix.lower() != ".fmu":
        raise InputError(f"{path}: tools know an FMU by its name. Give that of a file that ends in .fmu.")
    check_target(path)
    if path.exists() and not path.read_bytes().endswith(_STAMP):
        raise InputError(f"{path}: it is not from an earlier export, and would be lost. Choose another name.")


def write_fmu(export: Export, path: Path) -> None:
    """Compile the controller for this machine, and write it with its sources and description as one archive."""
    prefix, names = export.prefix, Names(export.design.problem).by_name
    settings = [(rule, value) for rule in export.rules if (value := names[rule.name].designed) is not None]
    variables = _variables(export, settings)
    identity = f"{fingerprint(export.design)} {__version__} {export.precision} {export.tuning.tables.c.budget}"
    guid = str(uuid.UUID(bytes=hashlib.sha256(identity.encode()).digest()[:16]))
    texts = render(
        export,
        ("fmu/msmpc_fmu.c", "fmu/fmi2Functions.h"),
        guid=guid,
        settings=[rule for rule, _ in settings],
        starts=[repr(float(variable.start)) for variable in variables if variable.type == "Real"],
    )
    sources = {
        f"{prefix}.h": texts["msmpc.h"],
        f"{prefix}.c": texts["msmpc.c"],
        f"{prefix}_fmu.c": texts["fmu/msmpc_fmu.c"],
    }
    binary = _compiled(sources | {"fmi2Functions.h": texts["fmu/fmi2Functions.h"]})
    members = {f"sources/{name}": text.encode() for name, text in sources.items()} | {
        "modelDescription.xml": _description(export, guid, variables, [name for name in sources if name.endswith("c")]),
        f"binaries/{_SYSTEM}{64 if sys.maxsize > 2**32 else 32}/{prefix}{_SUFFIX}": binary,
    }
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = _STAMP
        for name, data in members.items():
            archive.writestr(name, data)
    write_whole(path, content.getvalue())


def _variables(export: Export, settings: list[tuple[ParameterRule, float]]) -> list[Variable]:
    """Return the variables. The signals keep their names, and any other that would share one gets an underscore."""
    problem, identified = export.design.problem, export.design.identified
    signals = [*problem.inputs, *problem.disturbances, *problem.outputs]
    logged, taken = dict(zip(signals, identified.signals.centre.tolist(), strict=True)), set(signals)

    def other(name: str, kind: str, causality: str, start: float, description: str) -> Variable:
        taken.add(name := free_name(name, taken))
        return Variable(name, kind, causality, start, description)

    def setting(rule: ParameterRule, designed: float) -> Variable:
        causality = "input" if rule.kind == "SETPOINT" else "parameter"
        return other(rule.name, "Real", causality, designed, "As for `msmpc set`")

    measured = [*problem.outputs, *problem.disturbances]
    return [
        *(Variable(name, "Real", "input", logged[name], "A reading, or NaN for none") for name in measured),
        *(other(f"{name}.applied", "Real", "input", logged[name], "What really acted") for name in problem.inputs),
        *(setting(*pair) for pair in settings),
        *(
            Variable(name, "Real", "output", logged[name] if signal.safe is None else signal.safe, "An input to apply")
            for name, signal in problem.inputs.items()
        ),
        other("status", "Integer", "output", 0, "0 optimal, 1 softened, 2 fallback, 3 safe"),
        other("health", "Integer", "output", 0, "The bits of msmpc_health"),
        other("track", "Boolean", "input", 0, "Something else drives the plant, with the values in NAME.applied"),
        other("use_applied", "Boolean", "parameter", 0, "Use NAME.applied also while this controller drives"),
        other("rearm", "Boolean", "input", 0, "A rising edge clears a shutdown, and trusts every sensor again"),
    ]


def _description(export: Export, guid: str, variables: list[Variable], sources: list[str]) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=export.prefix,
        guid=guid,
        description=f"A predictive controller, from the design {fingerprint(export.design)[:16]}",
        generationTool=f"msmpc {__version__}",
        variableNamingConvention="flat",
    )
    abilities = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate", "canNotUseMemoryManagementFunctions")
    files = add(
        add(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=export.prefix), "SourceFiles"
    )
    for name in sources:
        add(files, "File", name=name)
    categories = add(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=name)
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(float(export.design.period)))

    listed, outputs = add(root, "ModelVariables"), add(add(root, "ModelStructure"), "Outputs")
    for place, variable in enumerate(variables):
        element = add(
            listed,
            "ScalarVariable",
            name=variable.name,
            valueReference=str(sum(earlier.type == variable.type for earlier in variables[:place])),
            description=variable.description,
            causality=variable.causality,
            variability=_VARIABILITY[variable.causality],
        )
        starts = {"Real": repr(float(variable.start)), "Integer": "0", "Boolean": "false"}
        add(element, variable.type, start=starts[variable.type])
        if variable.causality == "output":  # it changes only in a step, so it closes no algebraic loop
            element.set("initial", "exact")
            add(outputs, "Unknown", index=str(place + 1), dependencies="")
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _compiled(files: dict[str, str]) -> bytes:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        library = Path(folder, f"library{_SUFFIX}")
        try:
            compile_library(compiler(), [Path(folder, name) for name in files if name.endswith(".c")], _FLAGS, library)
        except BuildError as error:
            raise MsmpcError(f"the FMU's binary cannot be built: {error}") from None
        return library.read_bytes()
