import pytest

from scripts.studies.lab.reactors import build_fmi2, build_fmi3


@pytest.fixture(scope="session")
def fmi2(tmp_path_factory):
    return build_fmi2(tmp_path_factory.mktemp("fmi2"))


@pytest.fixture(scope="session")
def fmi3(tmp_path_factory):
    return build_fmi3(tmp_path_factory.mktemp("fmi3"))
