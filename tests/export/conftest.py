import os
import shutil
from functools import cache

import pytest

from msmpc.exporting.build import build_export
from scripts.studies.exported.host import Compiled
from tests.export.designs import oven


@pytest.fixture(scope="session")
def need():
    def check(*programs):
        for program in programs:
            if not shutil.which(program):
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")

    return check


@pytest.fixture(scope="session")
def exported():
    return cache(lambda precision: build_export(oven(), precision))


@pytest.fixture(scope="session")
def _compiled(need, exported, tmp_path_factory):
    need("cc")
    return Compiled(exported("double"), tmp_path_factory.mktemp("oven"), "-O0")


@pytest.fixture
def compiled(_compiled):
    """The oven in double precision, freshly initialised."""
    _compiled.call("init")
    return _compiled
