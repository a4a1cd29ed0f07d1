import pytest

import msmpc
from tests.loops import chain_design, chain_tables
from tests.system.records import MAX_MOVE


@pytest.fixture(scope="session")
def design_file(tmp_path_factory):
    """The chain with a limit on moves, and a set-point that takes a steady force."""
    path = tmp_path_factory.mktemp("design") / "chain.npz"
    msmpc.save_design(chain_design(chain_tables({"max_move": MAX_MOVE}, {"setpoint": -0.3})), path)
    return path
