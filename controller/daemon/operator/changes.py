"""Carrying out `set`. A task is a generator that yields while it waits, so that the loop goes on meanwhile."""

import logging
from collections.abc import Generator, Mapping
from concurrent.futures import Future
from time import monotonic
from typing import Any, Protocol, TypeVar

from controller.assess.extrapolation import extrapolations
from controller.daemon.loop import Daemon
from controller.daemon.operator.messages import Request
from controller.daemon.supervisor import Retuning, Settings, Supervisor
from controller.parameters.layers import Changes
from controller.parameters.names import check_setpoints
from controller.runtime.dither import check_dither
from controller.wording import listed, quoted
from protocol.errors import InputError

SAVE_SECONDS = 2.0  # for which the reply to a change waits for the disk

_UNSAVED = "the change is in force, but would not survive a restart of the controller"
_UNHEARD = "no sample has arrived yet. Where the plant sends a parameter, it will take the place of this one."
_CONTESTED = "the plant's last command came from another controller. If that still runs, this change will not act."

Result = TypeVar("Result")
Task = Generator[None, None, list[str]]  # it returns warnings, and refuses with InputError

logger = logging.getLogger("msmpc")


class Keeper(Protocol):
    def save(self, fingerprint: str, settings: Settings) -> Future[str | None]:
        """Returns at once. The result is why they could not be saved."""


def change(daemon: Daemon, keeper: Keeper, request: Request) -> Task:
    """The reply comes once the change is on disk, so that no crash can undo what an operator was told."""
    retuning: Retuning | None = None
    while True:  # a reload or another change may come between the check and the tables for new weights
        supervisor = daemon.supervisor
        parameters, changes = supervisor.parameters, _checked(supervisor, request)
        weights = parameters.weights("operator", changes)
        if weights == parameters.weights() or (retuning and retuning[:2] == (supervisor.stepper, weights)):
            break
        retuning = supervisor.retune(weights)
        yield from awaited(retuning.tables)
    if request.mode == "auto":
        _rearm(daemon)
    if request.mode is not None:
        supervisor.track = request.mode == "track"
    if weights != parameters.weights():
        supervisor.retuning = retuning
    parameters.take("operator", changes)
    if request.dither:
        supervisor.set_dither(request.dither)
    logger.info("the operator %s.", _deed(request))
    keyed: Any = {(p.signal, p.key): changes[p.name] for p in map(parameters.names.by_name.__getitem__, changes)}
    warnings = [f"{found.message} {found.remedy}" for found in extrapolations(supervisor.stepper.design, keyed)]
    for warning in warnings:
        logger.warning("%s", warning)
    warnings += yield from saved(keeper, supervisor.fingerprint, supervisor.settings)
    if daemon.tally.last is None and supervisor.settings.values and not warnings:
        warnings.append(_UNHEARD)
    if daemon.plant.obeys_another and not daemon.plant.ignored:
        warnings.append(_CONTESTED)
    return warnings


def saved(keeper: Keeper, fingerprint: str, settings: Settings) -> Task:
    outcome, until = keeper.save(fingerprint, settings), monotonic() + SAVE_SECONDS
    while not outcome.done() and monotonic() < until:
        yield
    failure = outcome.result() if outcome.done() else "the disk has not taken it yet."
    return [f"{_UNSAVED}: {failure}"] if failure else []


def awaited(future: Future[Result]) -> Generator[None, None, Result]:
    while not future.done():
        yield
    if (error := future.exception()) is not None:  # raising that very error would tie it into a cycle
        raise InputError(str(error) if isinstance(error, InputError) else f"it failed with {error!r}.")
    return future.result()


def spelled(values: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name}={'auto' if value is None else format(value, '.10g')}" for name, value in values.items())


def _checked(supervisor: Supervisor, request: Request) -> Changes:
    parameters, problem = supervisor.parameters, supervisor.stepper.design.problem
    given: dict[str, float | None]
    if request.type == "reset":  # it hands nothing to the controller that a person has taken from it
        given = {name: None for name in parameters.layers["operator"] if name not in problem.inputs}
    elif request.setpoints or request.parameters or request.mode or request.dither:
        check_setpoints(problem, request.setpoints)
        given = {**request.setpoints, **request.parameters}
    else:
        raise InputError("the request changes nothing. Give `setpoints`, `parameters`, `mode` or `dither`.")
    check_dither(problem, request.dither)
    changes = parameters.read("operator", given, parameters.now)
    for name, value in given.items():
        if value is not None and parameters.names.find(name, "operator").name in parameters.layers["plant"]:
            what = f"the set-point of {quoted(name)}" if name in problem.outputs else quoted(name)
            raise InputError(f"the plant sends {what} in its samples. Change it there.")
    parameters.check("operator", changes, parameters.now)
    return changes


def _rearm(daemon: Daemon) -> None:
    supervisor = daemon.supervisor
    if supervisor.stepper.shutdown and daemon.tally.last is None:
        raise InputError("the shutdown stays until readings show the plant back inside, and no sample has arrived yet.")
    if outside := supervisor.stepper.rearm():
        names = listed(map(quoted, outside))
        raise InputError(f"the shutdown stays, since {names} is not back inside its `shutdown` limit. Wait for that.")
    supervisor.rearmed = True


def _deed(request: Request) -> str:
    if request.type == "reset":
        return "went back to the design's parameters"
    parts = [spelled({**request.setpoints, **request.parameters}), f"the mode to {request.mode}" * bool(request.mode)]
    parts.append(f"the dither to {spelled(request.dither)}" * bool(request.dither))
    return f"set {' and '.join(filter(None, parts))}"
