"""The logs that ``msmpc run`` and ``msmpc plant --timing`` would write in lockstep, made within one process."""

import msgspec

from controller.runtime.closed_loop import closed_loop
from controller.runtime.controller import Controller
from msmpc.formats.plantfile import plant_of_design
from plant_sim.rig import Rig
from plant_sim.spec import AnyFault, Link
from plant_sim.timing_log import TIMING_HEADER, fault_name
from tests.runlogs import header, step, write_run


def write_faulty_run(
    folder, design, faults=(), steps=700, *, link=None, report_applied=True, manual=None, seed=0, **loop
):
    """Control the design's own model under faults, given as a plant file's tables. Return the two logs' paths.

    ``manual`` has the operator's changes by step.
    """
    spec = msgspec.structs.replace(
        plant_of_design(design),
        faults=msgspec.convert(faults, tuple[AnyFault, ...]),
        link=msgspec.convert(link or {}, Link),
    )
    rig, controller, lines, rows = Rig(spec, seed), Controller(design), [], [TIMING_HEADER.decode()]
    exchange = rig.exchange

    def logged(ask, tell):
        def answer(sample):
            if not report_applied:
                sample.applied, sample.held = dict.fromkeys(sample.applied), {}
            command, stepper = ask(sample), controller.stepper
            line = step(len(lines), k=sample.k, measured=sample.measured, applied=sample.applied, held=sample.held)
            line.inputs, line.status, line.mode, line.lockstep = command.inputs, command.status, command.mode, True
            line.setpoints, line.margins, line.manual = dict(stepper.setpoints), {}, dict(stepper.manual)
            line.health, line.mismatch = controller.health, stepper.health.mismatch
            line.suffering, line.rejected = stepper.health.suffering, tuple(stepper.rejected)
            line.frozen, line.lost, line.distrusted = stepper.sensors[:3]
            lines.append(line)
            return command

        return exchange(answer, tell)

    rig.exchange, acting = logged, rig.faults
    for done in closed_loop(controller, rig, steps, **loop):
        rows.append(f"a,{done.k},{rig.source},0.0003,,{done.k},{';'.join(map(fault_name, acting))},,\n")
        acting = rig.faults
        if done.k in (manual or {}):
            controller.change("operator", controller.parameters.checked("operator", manual[done.k], done.k))
    (timing := folder / "timing.csv").write_text("".join(rows))
    return write_run(folder / "run.jsonl", lines, header(msgspec.to_builtins(design.problem))), timing
