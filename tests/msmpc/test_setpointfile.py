import json
import shutil
from pathlib import Path

import pytest

from controller.daemon.supervisor import Settings
from msmpc.formats.setpointfile import SetpointFiles
from protocol.errors import InputError

FORMATS = Path(__file__).parents[1] / "formats"
FIXTURE, DESIGN, OTHER = FORMATS / "setpoints-v1.json", "0123456789abcdef", "f" * 16


@pytest.fixture
def files_of(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))

    def make(samples="tcp://127.0.0.1:5570", shadow=False, inputs=("u",)):
        return SetpointFiles(tmp_path / "small.npz", samples, shadow, inputs)

    return make


def restored(files, design=DESIGN):
    return files.read(design)[0].values


@pytest.mark.parametrize(
    ("version", "settings"),
    [(1, Settings({"a": 0.75, "b": -0.1})), (2, Settings({"a": 0.75, "a.max": 0.9, "u": 1.0}, True, True))],
)
def test_each_format_is_found_and_read(files_of, tmp_path, version, settings):
    shutil.copy(FORMATS / f"setpoints-v{version}.json", tmp_path / "setpoints-6306fbab873d.json")
    assert files_of().read(DESIGN)[0] == settings


def test_each_loop_has_its_own(files_of):
    files_of().write(DESIGN, Settings({"a": 0.1 + 0.2}, shutdown=True))
    assert restored(files_of(samples="tcp://localhost:5570")) == {"a": 0.1 + 0.2}
    for other in ({"samples": "tcp://127.0.0.1:5580"}, {"shadow": True}):
        assert files_of(**other).read(DESIGN) == (Settings({}), [])
    assert files_of(inputs=["valve"]).read(OTHER) == (Settings({}), [])


def test_another_design_of_the_loop_gets_the_modes_and_the_latch_but_no_parameter(files_of):
    files_of().write(DESIGN, Settings({"a": 1.0, "u": 0.5}, True, True))
    files = files_of()
    assert files.read(OTHER)[0] == Settings({"u": 0.5}, True, True)
    files.write(OTHER, Settings({}))
    assert files_of().read(DESIGN)[0] == Settings({"a": 1.0})


def test_an_ipc_path_counts_by_where_it_leads(files_of, tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    files_of(samples="ipc://sämples").write(DESIGN, Settings({"a": 1.0}))
    monkeypatch.chdir(tmp_path)
    assert restored(files_of(samples="ipc:///sämples")) == {"a": 1.0}
    assert restored(files_of(samples="ipc://sämples")) == {}


def test_it_falls_back_to_the_state_folder_and_returns(files_of, tmp_path):
    files = files_of()
    beside, spare = files.paths(DESIGN)
    beside.mkdir()  # permissions would not stop root
    files.write(DESIGN, Settings({"a": 1.0}))
    assert spare.parent == tmp_path / "state" / "msmpc"
    assert files_of().read(DESIGN) == (Settings({"a": 1.0}), [spare])
    beside.rmdir()
    files.write(DESIGN, Settings({"a": 2.0}))
    assert restored(files_of()) == {"a": 2.0}
    assert not spare.exists()


@pytest.mark.parametrize("newer", [0, 1])
def test_of_two_files_the_later_revision_wins(files_of, newer):
    saved = json.loads(FIXTURE.read_text())
    for place, path in enumerate(files_of().paths(DESIGN)):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(saved | {"revision": 5 + (place == newer), "setpoints": {"a": place}}))
    assert restored(files_of()) == {"a": newer}


def test_with_nowhere_to_write_both_places_are_named(files_of):
    files = files_of()
    for path in files.paths(DESIGN):
        path.mkdir(parents=True)
    with pytest.raises(InputError) as caught:
        files.write(DESIGN, Settings({"a": 1.0}))
    assert all(str(path) in str(caught.value) for path in files.paths(DESIGN))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"}", b"", "damaged"),
        (b"0.75", b"null", "damaged"),
        (b"0.75", b"1e999", "damaged"),
        (b'"a"', b'"\xff"', "damaged"),
        (b'"format_version": 1', b'"format_version": 3', "format 3"),
        (b"5570", b"5580", "another loop"),
    ],
)
def test_a_damaged_file_gives_a_warning_and_is_replaced_by_the_next_change(files_of, caplog, old, new, cause):
    files = files_of()
    files.paths(DESIGN)[0].write_bytes(FIXTURE.read_bytes().replace(old, new))
    assert restored(files) == {}
    assert cause in caplog.text and str(files.paths(DESIGN)[0]) in caplog.text
    files.write(DESIGN, Settings({"b": 1.0}))
    assert restored(files_of()) == {"b": 1.0}
