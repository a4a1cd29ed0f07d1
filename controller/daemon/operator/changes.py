"""Carrying out `msmpc set`."""

import logging
from typing import Any

from controller.assess.extrapolation import extrapolations
from controller.daemon.keeping import SettingsKeeper
from controller.daemon.loop import Daemon
from controller.daemon.operator.history import described
from controller.daemon.operator.messages import Request
from controller.daemon.operator.tasks import Task, awaited, concluded
from controller.parameters.layers import Changes, Parameters
from controller.parameters.names import check_setpoints
from controller.problem.tables import Problem
from controller.runtime.controller import Controller
from controller.runtime.dither import check_dither
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from protocol.errors import InputError

_UNHEARD = "no sample has arrived yet. Where the plant sends a parameter, it will take the place of this one."
_CONTESTED = "the plant's last command came from another controller. If that still runs, this change will not act."

logger = logging.getLogger("msmpc")


def change(daemon: Daemon, keeper: SettingsKeeper, request: Request) -> Task:
    """Make the requested change. The task ends once it is on disk, so that no crash can undo what was confirmed."""
    law, made_for = None, None
    while True:  # a reload or another change may come while the law for new weights is computed
        supervisor, controller = daemon.supervisor, daemon.supervisor.controller
        parameters, changes = (
            controller.parameters,
            checked_changes(controller.design.problem, controller.parameters, request),
        )
        weights = parameters.weights("operator", changes)
        if weights == parameters.weights() or (law and law.weights == weights and made_for is controller):
            break
        law, made_for = (yield from awaited(supervisor.retune(weights))), controller
    if request.mode == "auto":
        _rearm(daemon)
    if request.mode is not None:
        supervisor.track = request.mode == "track"
    if law and weights != parameters.weights():
        controller.offer(law)
    parameters.take("operator", changes)
    if request.dither:
        supervisor.set_dither(request.dither)
    logger.info("the operator %s.", described(request))
    warnings = yield from concluded(far_warnings(controller.design, parameters, changes), keeper, supervisor)
    if daemon.tally.last is None and supervisor.settings.values and not warnings:
        warnings.append(_UNHEARD)
    if daemon.plant.obeys_another and not daemon.plant.ignored:
        warnings.append(_CONTESTED)
    return warnings


def checked_changes(problem: Problem, parameters: Parameters, request: Request) -> Changes:
    """Return what a request would change among the operator's parameters, or refuse it with InputError."""
    given: dict[str, float | None]
    if request.type == "reset":  # an input in manual stays so
        given = {name: None for name in parameters.layers["operator"] if name not in problem.inputs}
    elif request.setpoints or request.parameters or request.mode or request.dither:
        check_setpoints(problem, request.setpoints)
        given = {**request.setpoints, **request.parameters}
    else:
        raise InputError("the request changes nothing. Give `setpoints`, `parameters`, `mode` or `dither`.")
    check_dither(problem, request.dither)
    for name, value in given.items():
        if value is not None and parameters.names.find(name, "operator").name in parameters.layers["plant"]:
            what = f"the set-point of {quoted(name)}" if name in problem.outputs else quoted(name)
            raise InputError(f"the plant sends {what} in its samples. Change it there.")
    return parameters.checked("operator", given, parameters.now)


def far_warnings(design: Design, parameters: Parameters, changes: Changes) -> list[str]:
    """Return a warning for each changed set-point or limit that lies far outside the design's log."""
    keyed: Any = {(p.signal, p.key): changes[p.name] for p in map(parameters.names.by_name.__getitem__, changes)}
    return [f"{found.message} {found.remedy}" for found in extrapolations(design, keyed)]


def rearm(controller: Controller) -> None:
    """Clear the latches, or raise InputError if a reading is still beyond its `shutdown` limit."""
    if outside := controller.stepper.rearm():
        names = listed(map(quoted, outside))
        raise InputError(f"the shutdown stays, since {names} is not back inside its `shutdown` limit. Wait for that.")


def _rearm(daemon: Daemon) -> None:
    supervisor = daemon.supervisor
    if supervisor.controller.shutdown and daemon.tally.last is None:
        raise InputError("the shutdown stays until readings show the plant back inside, and no sample has arrived yet.")
    rearm(supervisor.controller)
    supervisor.rearmed = True
