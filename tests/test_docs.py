"""The manual's links resolve, its reference names everything public, and its programs run."""

import importlib
import re
from pathlib import Path

import pytest
import typer

import msmpc
import msmpc.research
from msmpc.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
# A block that starts with `import` is a whole program. Any other is a fragment.
PROGRAMS = [
    (page, code) for page, text in PAGES.items() for code in re.findall(r"```python\n(import .*?)```", text, re.S)
]


def prose(text):
    return re.sub(r"```.*?```", "", text, flags=re.S)


def anchors(text):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(text), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Return the file and the anchor of each relative link on a page."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(PAGES[page]))
    return [((ROOT / page).parent.joinpath(path or Path(page).name).resolve(), anchor) for path, anchor in targets]


@pytest.mark.parametrize("page", PAGES)
def test_every_link_resolves(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path.read_text(encoding="utf-8")), path


def test_the_index_lists_every_page():
    listed = {path for path, _ in links("docs/README.md")}
    assert [page for page in PAGES if not page.endswith("README.md") and (ROOT / page).resolve() not in listed] == []


def test_the_pages_that_the_source_names_exist():
    folders = ("controller", "examples", "msmpc", "plant_sim", "protocol", "scripts")
    files = [path for folder in folders for kind in ("py", "c", "toml") for path in (ROOT / folder).rglob(f"*.{kind}")]
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))}
    assert named and named <= set(PAGES)


@pytest.mark.parametrize(("module", "page"), [(msmpc, "python.md"), (msmpc.research, "paper.md")])
def test_the_reference_has_every_public_name(module, page):
    text = PAGES[f"docs/reference/{page}"]
    assert [name for name in module.__all__ if not re.search(rf"`{name}[`(]", text)] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_each_option_of_a_command_and_no_other(name):
    app = typer.Typer(add_completion=False)
    app.command()(importlib.import_module(f"msmpc.commands.{name}").command)
    options = [option for option in typer.main.get_command(app).params if option.param_type_name == "option"]
    spellings = [{*option.opts, *option.secondary_opts} for option in options]

    page = PAGES["docs/reference/commands.md"]
    section = re.search(rf"^## {name}\n(.*?)(?=^## |\Z)", page, re.M | re.S)[1]
    flag = r"(?<![\w#-])--?[a-z][a-z-]*"
    own = set(re.findall(flag, section))
    groups = [row for group, row in re.findall(r"^\| ([A-Z]+): (.*)", page, re.M) if f"[{group}]" in section]
    documented = own | set(re.findall(flag, " ".join(groups)))
    assert [flags for flags in spellings if not flags & documented] == []
    assert own <= set().union(*spellings)


@pytest.mark.parametrize(("page", "code"), PROGRAMS, ids=[page for page, _ in PROGRAMS])
def test_every_program_runs(page, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
