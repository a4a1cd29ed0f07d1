"""A dead sensor and a second fault, through each way by which a plant is joined."""

import pytest

from msmpc.exporting.build import build_export
from scripts.studies.exported.host import Compiled
from scripts.studies.faults.in_process import Exported, run_in_process
from scripts.studies.faults.processes import run_on_bridge, run_on_plant_link
from scripts.studies.faults.rigs import design_for
from scripts.studies.faults.scenario import Fault, Scenario
from scripts.studies.lab.devices import require_libraries

# A restart that forgot the latch would heat the oven again, which the last assertion would show.
BROKEN_THEN_KILLED = Scenario("oven", 0, (Fault("broken", 30, 0.1), Fault("controller killed", 170, 0.0)))


@pytest.mark.parametrize("route", ["link", "bridge", "exported"])
def test_the_oven_stays_cold_through_a_restart_with_a_broken_sensor(route, tmp_path, monkeypatch):
    monkeypatch.setattr("scripts.studies.faults.processes.STEPS", 200)
    design = design_for("oven")
    if route == "exported":
        rig = run_in_process(BROKEN_THEN_KILLED, Exported(Compiled(build_export(design), tmp_path, "-O0")))
    else:
        require_libraries(*["pymodbus"] * (route == "bridge"))
        rig = (run_on_plant_link if route == "link" else run_on_bridge)(BROKEN_THEN_KILLED, design)
    assert rig.failure() is None
    assert max(rig.errors[170:]) < rig.errors[169] + 0.5 < -100
