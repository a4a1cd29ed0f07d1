import subprocess
import sys

import pytest

OVERRUN = """
import tests.c.sanitized
from controller.core.stepper import Stepper
from tests.c.storm import random_design

stepper = Stepper(random_design(0, "loop"), precision="{}")
stepper.tuning.tables["n"].c.horizon += 4
stepper.reset()
"""


@pytest.mark.parametrize("precision", ["double", "single"])
def test_an_overrun_of_an_array_would_be_found(precision):
    done = subprocess.run([sys.executable, "-c", OVERRUN.format(precision)], capture_output=True, text=True)
    assert done.returncode and "heap-buffer-overflow" in done.stderr
