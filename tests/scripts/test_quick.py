"""The subset that ``scripts/test --quick`` runs keeps up with the suite."""

from scripts.studies.lab.processes import ROOT
from tests.quick import QUICK


def test_every_entry_exists():
    for entry in QUICK:
        path, _, name = entry.partition("::")
        assert (ROOT / path).exists(), entry
        assert not name or f"def {name}(" in (ROOT / path).read_text(encoding="utf-8"), entry


def test_every_folder_of_the_products_tests_has_an_entry():
    paths = [ROOT / entry.partition("::")[0] for entry in QUICK]
    listed = {path if path.is_dir() else path.parent for path in paths}
    folders = {path.parent for path in (ROOT / "tests").rglob("test_*.py")}
    assert {folder for folder in folders - listed if not folder.is_relative_to(ROOT / "tests/scripts")} == set()
