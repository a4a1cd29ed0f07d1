import json

import numpy as np
import pandas as pd
import pytest

from scripts.studies.identification.real_logs import Score, outcome_of, score, targets


def test_a_score_counts_only_the_rows_that_were_not_fitted():
    measured = np.tile([-2.0, 2.0], 50)
    error = np.where(np.arange(100) < 70, 0.1, np.tile([0.5, -0.5], 50))
    low = np.where(np.arange(100) < 94, -9.0, 3.0)
    lines = {"row": range(100), "output": "y", "measured": measured, "predicted": measured - error}
    found = score(pd.DataFrame(lines | {"low": low, "high": 9.0}), 70, 50.0)
    assert (found.fit, found.coverage, found.growth, found.bias) == pytest.approx((75, 80, 5, 0))
    assert found.drifts


def test_each_target_can_be_missed():
    assert [met for *_, met in targets([Score("y", 61, 60, 90, 1, 0)])] == [True] * 4
    assert [met for *_, met in targets([Score("y", 54, 60, 74, 1, 0)])] == [False] * 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["hair_dryer.dat", "industrial_dryer.dat"])
def test_a_dryer_beats_its_baseline_and_stays_in_its_bands(real_logs, name):
    """For the second, a transfer function is fitted on the edge of overflow."""
    entries = json.loads((real_logs / "index.json").read_text(encoding="utf-8"))
    found = outcome_of(next(entry for entry in entries if entry["file"] == name), real_logs).scores[-1]
    assert found.fit > found.arx_fit and found.coverage >= 85
