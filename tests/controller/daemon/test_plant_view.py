"""A daemon and a real `PlantLink`: whose safe value counts, what the fallback sees, and who is obeyed."""

import math

from msmpc import PlantLink
from msmpc.operating.client import OperatorClient
from scripts.studies.lab.processes import wait_until
from tests.msmpc.test_design_commands import run
from tests.operating import oven_design, oven_loop, served_loop


def link_to(loop, safe, **options):
    ends = {"samples": loop.wire.samples, "commands": loop.wire.commands}
    return PlantLink(0.5, {"heat": safe}, lockstep=True, **ends, **options)


def test_the_plants_safe_value_wins_and_both_ends_report_the_mismatch_at_the_start(caplog):
    with served_loop(oven_design()) as loop, link_to(loop, -1.5) as link:
        link.exchange({"T": 0.0, "room": 0.0})
        wait_until(lambda: caplog.text.count("is -1.5 at the plant, but 0 in the controller") == 2, "both warnings")
        written = [link.exchange({"T": math.nan, "room": 0.0})["heat"] for _ in range(20)]
        assert link.command.inputs == {"heat": 0.0} and written[-8:] == [-1.5] * 8
    assert len([record for record in caplog.records if "at the plant" in record.message]) == 2


def test_the_fallback_is_not_driven_by_a_sensor_that_broke():
    seen = []

    def thermostat(readings):
        seen.append(readings["T"])
        return {"heat": 2.0 if readings["T"] < 0.0 else 0.25}

    with served_loop(oven_design(T={"valid": [-3, 3]})) as loop, link_to(loop, 0.0, fallback=thermostat) as link:
        readings = [0.0] * 3 + [-50.0] * 20 + [0.0]
        written = [link.exchange({"T": value, "room": 0.0}, mode="track")["heat"] for value in readings]
    assert -50.0 not in seen and max(written) == 0.25 and written[-2:] == [0.0, 0.25]


def test_set_fails_on_a_controller_that_the_plant_ignores_until_the_other_has_gone():
    with oven_loop() as loop, OperatorClient(loop.address) as operator:

        def set_after(steps, obeys):
            loop.oven.steps(steps, obeys=obeys)
            return run("set", "heat=0", "--operator", loop.address)

        assert set_after(1, "another").code == 0  # it may be a controller that has just been stopped
        done = set_after(30, "another")
        assert done.code == 1 and "obeys another controller" in done.err
        assert "IGNORED" in run("watch", "--once", "--operator", loop.address).out
        assert set_after(2, loop.daemon.identity).code == 0 and operator.status().ignored is None
