import os
from pathlib import Path

import pytest

from tests.processes import private_wire

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = [] if "MSMPC_SANITIZED" in os.environ else ["c/test_sanitizers.py"]  # scripts/sanitize runs it
REAL_LOGS = Path(__file__).resolve().parents[2] / "shared" / "logs"


@pytest.fixture(scope="session")
def real_logs():
    """The folder of other people's measured logs, which is not part of the project."""
    if not (REAL_LOGS / "index.json").exists():
        pytest.skip("the folder of real logs is absent")
    return REAL_LOGS


@pytest.fixture
def wire():
    with private_wire() as made:
        yield made
