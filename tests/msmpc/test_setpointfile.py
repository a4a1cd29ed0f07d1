import json
import shutil
from pathlib import Path

import pytest

from msmpc.formats.setpointfile import SetpointFile
from protocol.errors import InputError
from tests.operating import small_design

FIXTURE = Path(__file__).parents[1] / "formats" / "setpoints-v1.json"


@pytest.fixture
def file_of(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))

    def make(fingerprint="0123456789abcdef", samples="tcp://127.0.0.1:5570", shadow=False):
        return SetpointFile(tmp_path / "small.npz", fingerprint, samples, shadow)

    return make


def restored(file):
    found = file.read(small_design().problem)
    return found and found[0]


def test_format_1_is_still_found_and_read(file_of, tmp_path):
    shutil.copy(FIXTURE, tmp_path / "setpoints-6306fbab873d.json")
    assert restored(file_of()) == {"a": 0.75, "b": -0.1}


def test_each_loop_has_its_own(file_of):
    file_of().write({"a": 0.1 + 0.2})
    assert restored(file_of(samples="tcp://localhost:5570")) == {"a": 0.1 + 0.2}
    for other in ({"fingerprint": "f" * 16}, {"samples": "tcp://127.0.0.1:5580"}, {"shadow": True}):
        assert restored(file_of(**other)) is None


def test_an_ipc_path_counts_by_where_it_leads(file_of, tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    file_of(samples="ipc://sämples").write({"a": 1.0})
    monkeypatch.chdir(tmp_path)
    assert restored(file_of(samples="ipc:///sämples")) == {"a": 1.0}
    assert restored(file_of(samples="ipc://sämples")) is None


def test_it_falls_back_to_the_state_folder_and_returns(file_of, tmp_path):
    file = file_of()
    beside, spare = file.paths
    beside.mkdir()  # permissions would not stop root
    file.write({"a": 1.0})
    assert spare.parent == tmp_path / "state" / "msmpc"
    assert file_of().read(small_design().problem) == ({"a": 1.0}, spare)
    beside.rmdir()
    file.write({"a": 2.0})
    assert restored(file_of()) == {"a": 2.0}
    assert not spare.exists()


@pytest.mark.parametrize("newer", [0, 1])
def test_of_two_files_the_later_revision_wins(file_of, newer):
    saved = json.loads(FIXTURE.read_text())
    for place, path in enumerate(file_of().paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(saved | {"revision": 5 + (place == newer), "setpoints": {"a": place}}))
    assert restored(file_of()) == {"a": newer}


def test_with_nowhere_to_write_both_places_are_named(file_of):
    file = file_of()
    for path in file.paths:
        path.mkdir(parents=True)
    with pytest.raises(InputError) as caught:
        file.write({"a": 1.0})
    assert all(str(path) in str(caught.value) for path in file.paths)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"}", b"", "damaged"),
        (b"0.75", b"null", "damaged"),
        (b"0.75", b"1e999", "damaged"),
        (b'"a"', b'"\xff"', "damaged"),
        (b'"a"', b'"c"', "does not track"),
        (b'"format_version": 1', b'"format_version": 2', "format 2"),
        (b"5570", b"5580", "another loop"),
    ],
)
def test_a_damaged_file_gives_a_warning_and_is_replaced_by_the_next_change(file_of, caplog, old, new, cause):
    file = file_of()
    file.paths[0].write_bytes(FIXTURE.read_bytes().replace(old, new))
    assert restored(file) is None
    assert cause in caplog.text and str(file.paths[0]) in caplog.text
    file.write({"b": 1.0})
    assert restored(file_of()) == {"b": 1.0}
