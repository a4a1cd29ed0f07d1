import os
import stat

import pytest

from controller.storage.files import check_target, write_whole
from protocol.errors import InputError


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_whole(tmp_path / "a", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to("a")
    write_whole(tmp_path / "link", "°")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "a").read_bytes() == "°".encode()
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_whole(tmp_path / "pipe", b"abc")
        assert reader.read() == b"abc" and (tmp_path / "pipe").is_fifo()


def test_the_longest_name_can_be_written(tmp_path):
    write_whole(tmp_path / ("n" * 250), "x")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["x"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [(".", "is a folder"), ("no/a", "does not exist"), ("link", "an input of"), ("n" * 300, "too long")],
)
def test_a_bad_target_is_refused(tmp_path, name, cause):
    (tmp_path / "log").touch()
    (tmp_path / "link").symlink_to("log")
    with pytest.raises(InputError, match=cause):
        check_target(tmp_path / name, [tmp_path / "log"])
