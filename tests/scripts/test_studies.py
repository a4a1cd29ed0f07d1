"""Every study can be started, and the package depends neither on the tests nor, in a cycle, on itself."""

import ast
import graphlib
import sys
from collections import defaultdict
from importlib import import_module

import pytest

from scripts.studies.__main__ import STUDIES, start
from scripts.studies.lab.processes import ROOT, Process

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "scripts/studies").rglob("*.py")
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_every_module_imports_and_each_with_a_main_is_listed():
    with_main = {name for name in SOURCES if hasattr(import_module(name), "main")}
    assert with_main == {f"scripts.studies.{module}" for module, _ in STUDIES.values()}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_explains_its_options(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["studies", "--help"])
    with pytest.raises(SystemExit, match="0"):
        start(name)
    assert capsys.readouterr().out.startswith(f"usage: python -m scripts.studies {name}")


@pytest.mark.parametrize(("arguments", "code"), [([], 0), (["no-such-study"], 2)])
def test_without_a_known_name_the_studies_are_listed(arguments, code):
    with Process(*arguments, program=(sys.executable, "-m", "scripts.studies")) as process:
        assert process.wait() == code
        assert [line.split()[0] for line in process.stdout.splitlines()] == list(STUDIES)


def test_no_study_imports_a_test_and_no_parts_import_each_other():
    needs = defaultdict(set)
    for name, path in SOURCES.items():
        part, imported = name.split(".")[2], [target.split(".") for target in imports_of(path)]
        assert not {"tests", "pytest"} & {target[0] for target in imported}, name
        needs[part] |= {target[2] for target in imported if target[0] == "scripts"} - {part}
    graphlib.TopologicalSorter(needs).prepare()  # it raises on a cycle
