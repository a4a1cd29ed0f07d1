import pytest

from tests.processes import private_wire


@pytest.fixture
def wire():
    with private_wire() as made:
        yield made
