import json
import shutil
from pathlib import Path

import pytest

from controller.daemon.settings_file import SavedSettings, SettingsFiles
from controller.daemon.supervisor import Settings
from controller.storage.state import state_folder
from protocol.errors import InputError

FORMATS = Path(__file__).parents[2] / "formats"
DESIGN, OTHER = "0123456789abcdef", "f" * 16
EARLIER_NAME = "setpoints-6306fbab873d.json"  # of DESIGN's file in formats 1 and 2
FIRST_START = SavedSettings(Settings({}), None, [], [])


@pytest.fixture
def files_of(tmp_path):
    def make(samples="tcp://127.0.0.1:5570", shadow=False, inputs=("u",), folder="."):
        return SettingsFiles(tmp_path / folder / "small.npz", samples, shadow, inputs)

    return make


def restored(files, design=DESIGN):
    return files.read(design).settings.values


@pytest.mark.parametrize(
    ("version", "settings"),
    [
        (1, Settings({"a": 0.75, "b": -0.1})),
        (2, Settings({"a": 0.75, "a.max": 0.9, "u": 1.0}, True, True)),
        (3, Settings({"a": 0.75, "a.max": 0.9, "u": 1.0}, True, True, {"a.max": 1.0})),
    ],
)
def test_each_format_is_found_read_and_carried_on(files_of, tmp_path, version, settings):
    path = tmp_path / (EARLIER_NAME if version < 3 else "setpoints-25961aab091a.json")
    shutil.copy(FORMATS / f"setpoints-v{version}.json", path)
    files = files_of()
    assert files.read(DESIGN) == SavedSettings(settings, DESIGN, [path], []) and (version < 3 or path == files.beside)
    files.write(DESIGN, settings)
    assert files_of(folder="elsewhere").read(OTHER).settings == settings
    files.write(DESIGN, Settings({}))
    assert files_of().read(DESIGN).settings == Settings({})


def test_of_earlier_formats_a_designs_own_parameters_join_the_loops_last_mode(files_of, tmp_path):
    saved = json.loads((FORMATS / "setpoints-v2.json").read_text())
    (tmp_path / EARLIER_NAME).write_text(json.dumps(saved))
    later = {"design": OTHER, "revision": 2, "setpoints": {}, "shutdown": False}
    (tmp_path / "setpoints-000000000000.json").write_text(json.dumps(saved | later))
    assert files_of().read(DESIGN).settings == Settings({"a": 0.75, "a.max": 0.9}, track=True)


def test_a_loop_is_an_endpoint_with_its_inputs_whatever_the_design(files_of):
    settings = Settings({"a": 0.1 + 0.2, "u": 0.5}, True, True)
    files_of().write(DESIGN, settings)
    for same in ({"samples": "tcp://localhost:5570"}, {"folder": "elsewhere"}, {"inputs": ["u", "fan"]}):
        assert files_of(**same).read(OTHER).settings == settings
    for other in ({"samples": "tcp://127.0.0.1:5580"}, {"shadow": True}, {"inputs": ["valve"]}):
        assert files_of(**other).read(OTHER) == FIRST_START


def test_an_ipc_path_counts_by_where_it_leads(files_of, tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    files_of(samples="ipc://sämples").write(DESIGN, Settings({"a": 1.0}))
    monkeypatch.chdir(tmp_path)
    assert restored(files_of(samples="ipc:///sämples")) == {"a": 1.0}
    assert restored(files_of(samples="ipc://sämples")) == {}


def test_the_copy_beside_the_design_is_made_once_there_is_something_to_keep(files_of, state):
    files = files_of()
    files.write(DESIGN, Settings({}))
    assert files.central.parent == state and files.central.exists() and not files.beside.exists()
    files.write(DESIGN, Settings({}, shutdown=True))
    shutil.rmtree(state)
    assert files_of().read(DESIGN).settings.shutdown


def test_the_last_writer_wins_over_an_old_copy(files_of):
    here, elsewhere = files_of(), files_of(folder="elsewhere")
    for value in range(3):
        here.write(DESIGN, Settings({"a": value}))
    elsewhere.write(DESIGN, Settings({"a": 9.0}))
    assert restored(files_of()) == {"a": 9.0}


def test_each_place_that_cannot_be_written_is_named(files_of):
    files = files_of()
    files.central.mkdir(parents=True)  # permissions would not stop root
    assert str(files.central) in files.write(DESIGN, Settings({}))
    files.beside.unlink()
    files.beside.mkdir()
    with pytest.raises(InputError) as caught:
        files.write(DESIGN, Settings({"a": 1.0}))
    assert all(str(path) in str(caught.value) for path in files.paths)


@pytest.mark.parametrize("place", ["central", "beside", "earlier"])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"}", b"", "damaged"),
        (b"0.75", b"null", "damaged"),
        (b"0.75", b"1e999", "damaged"),
        (b'"a"', b'"\xff"', "damaged"),
        (b'"format_version": 3', b'"format_version": 4', "format 4"),
    ],
)
def test_a_damaged_file_is_a_fault_and_is_kept_when_it_is_replaced(files_of, tmp_path, place, old, new, cause):
    files, content = files_of(), (FORMATS / "setpoints-v3.json").read_bytes().replace(old, new)
    path = getattr(files, place, tmp_path / EARLIER_NAME)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    (fault,) = files.read(DESIGN).faults
    assert cause in fault and str(path) in fault
    files.write(DESIGN, Settings({"b": 1.0}))
    record = files_of().read(DESIGN)
    assert (record.settings.values, record.faults) == ({"b": 1.0}, [])
    assert path.with_suffix(".damaged").read_bytes() == content


def test_a_services_state_folder_is_used_unless_another_is_named(monkeypatch, state, tmp_path):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    assert state_folder() == state
    monkeypatch.delenv("XDG_STATE_HOME")
    assert state_folder() == tmp_path / "msmpc"
