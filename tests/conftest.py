import os
import tempfile
from pathlib import Path

import pytest

from scripts.studies.lab.processes import private_wire
from tests.quick import QUICK
from tests.shared_designs import FOLDER_VARIABLE

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = [] if "MSMPC_SANITIZED" in os.environ else ["c/test_sanitizers.py"]  # scripts/sanitize runs it
REAL_LOGS = Path(__file__).resolve().parents[2] / "shared" / "logs"


def pytest_configure(config):
    if FOLDER_VARIABLE not in os.environ:  # the workers inherit it
        folder = tempfile.TemporaryDirectory(prefix="msmpc-designs-")
        os.environ[FOLDER_VARIABLE] = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_collection_modifyitems(config, items):
    """In a parallel run, put the quick files last, so that no worker is left alone with a long file at the end."""
    if hasattr(config, "workerinput"):
        files = tuple(entry for entry in QUICK if "::" not in entry)
        items.sort(key=lambda item: item.nodeid.startswith(files))


@pytest.fixture(scope="session")
def real_logs():
    """The folder of other people's measured logs, which is not part of the project."""
    if not (REAL_LOGS / "index.json").exists():
        pytest.skip("the folder of real logs is absent")
    return REAL_LOGS


@pytest.fixture(scope="session", autouse=True)
def _state_of_the_session(tmp_path_factory):
    """Keep what fixtures of a wider scope start away from the user's own state folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def state(_state_of_the_session):
    """The test's own state folder, which does not exist yet, so that no test inherits another's latch."""
    with tempfile.TemporaryDirectory(prefix="msmpc-") as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", folder)
        yield Path(folder, "msmpc")


@pytest.fixture
def wire():
    with private_wire() as made:
        yield made
