"""The link through which a device's own loop is controlled."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import count
from math import inf
from time import perf_counter
from typing import Any, Self

from protocol.errors import InputError
from protocol.process.clock import Clock
from protocol.process.diagnostics import warnings_to_stderr
from protocol.process.stopping import unwinding_signals
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES
from protocol.transport.plant_end import PlantEnd
from protocol.transport.security import PathLike, load_security
from protocol.wire.actuators import Bounds, SafeValue
from protocol.wire.fields import MODES
from protocol.wire.following import DEFAULT_CUTOFF, DEFAULT_PLAN_STEPS, Fallback, Follower
from protocol.wire.messages import MAX_BYTES, Command, Encoder, Sample, new_identity
from protocol.wire.parameters import ParameterSender
from protocol.wire.readback import Readback
from protocol.wire.values import as_ages, as_floats


class PlantLink:
    """The plant's end of the wire: it keeps time, follows the plan when a command is missing, and then goes safe.

    ::

        with PlantLink(period=1.0, safe={"heat": 0.0}, limits={"heat": (0.0, 100.0)}) as link:
            try:
                for _ in link.ticks():
                    inputs = link.exchange({"temperature": rig.read()})
                    rig.write(inputs["heat"])
            finally:
                rig.write(0.0)

    Inside the ``with``, SIGTERM and SIGHUP raise SystemExit unless the program handles them, so that ``finally`` runs.

    Args:
        period: Seconds between two samples.
        safe: Each input's value for when the controller is absent, blind or shut down. It names the inputs, and
            outranks the design's. "hold" leaves one where it stands, except after a shutdown; until that place is
            known, ``exchange`` returns no value for it.
        limits: ``(low, high)`` for any of the inputs, with None for an open side. No input outside them is returned.
        fallback: The device's own controller, from the readings to the inputs. It is called in "track", and when no
            controller can be followed. If it raises or gives a value that is not finite, the safe input is used.
            It is not called after a shutdown, and never gets a reading that the controller has rejected.
        samples, commands: The two endpoints to bind.
        cutoff: The part of the period for which ``exchange`` waits for a command.
        plan_steps: For how many steps after a command its plan may be followed.
        lockstep: Wait for each answer however long it takes, and never sleep. For simulations.
        speed: Run this many times faster than real time. For simulations.
        key, allow, insecure: For an address other than loopback: the plant's secret key file and the public key
            files (or folders) of its clients, or else ``insecure=True``.
        stopped: Once this returns true, ``ticks`` ends and ``exchange`` waits no longer.

    Attributes:
        k: The step that the next ``exchange`` samples.
        source: Where the last inputs came from: "command", "plan", "fallback" or "safe".
        command: The answer to the last sample, if it came in time.
        fresh: Whether the last ``exchange`` got a new command, even a late one, other than "safe". For a watchdog.
    """

    def __init__(
        self,
        period: float,
        safe: Mapping[str, SafeValue],
        limits: Mapping[str, Bounds] | None = None,
        *,
        fallback: Fallback | None = None,
        samples: str = DEFAULT_SAMPLES,
        commands: str = DEFAULT_COMMANDS,
        cutoff: float = DEFAULT_CUTOFF,
        plan_steps: int = DEFAULT_PLAN_STEPS,
        lockstep: bool = False,
        speed: float = 1.0,
        key: PathLike | None = None,
        allow: PathLike | Iterable[PathLike] = (),
        insecure: bool = False,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        if not (0.0 < period < inf and 0.0 < speed < inf):
            raise InputError(f"`period` is {period} and `speed` is {speed}. Both must be positive and finite.")
        if not 0.0 < cutoff <= 1.0:
            raise InputError(f"`cutoff` is {cutoff}. Give a part of the period: above 0, and at most 1.")
        self.k = 0
        self.source = "safe"
        self.command: Command | None = None
        self.fresh = False
        self._period, self._cutoff, self._lockstep = float(period), cutoff, lockstep
        self._clock = Clock(period / speed)
        self._encode = Encoder().sample
        self._follower = Follower(new_identity(), safe, limits or {}, plan_steps, fallback)
        self._parameters = ParameterSender()
        security = load_security(key, [allow] if isinstance(allow, str | os.PathLike) else allow, None, insecure)
        self._end = PlantEnd(samples, commands, self._follower, security, stopped=stopped)
        self._resources = ExitStack()
        self._resources.enter_context(warnings_to_stderr(last_resort=True))  # Python's own would block the loop
        self._readback = Readback(self._follower.actuators)

    @property
    def late_ticks(self) -> int:
        """The number of ticks that came more than half a period late."""
        return self._clock.late_ticks

    @property
    def clipped(self) -> int:
        """The number of inputs that were asked for outside their limits."""
        return self._follower.clipped

    @property
    def dropped(self) -> dict[str, int]:
        """The number of commands and parameters that were ignored, by reason."""
        return dict(self._follower.drops.counts)

    @property
    def lateness(self) -> float:
        """How late the last tick was, in seconds."""
        return self._clock.lateness

    @property
    def held(self) -> dict[str, float]:
        """Where the inputs stand. A fallback that starts from here takes over without a bump."""
        return dict(self._follower.actuators.held)

    @property
    def mode(self) -> str:
        """The mode of the last ``exchange``: "track" if the plant or the operator says so, else "auto"."""
        return self._follower.mode

    @property
    def shutdown(self) -> bool:
        """Whether the controller has ordered the safe input until further notice."""
        return self._follower.shutdown

    @property
    def is_safe(self) -> bool:
        """Whether the last ``exchange`` gave the safe input, because the controller ordered it or was absent."""
        return self._follower.is_safe

    @property
    def holding(self) -> frozenset[str]:
        """The inputs that need not be written after the last ``exchange``, since their safe value is "hold"."""
        return self._follower.holding

    def safe_inputs(self) -> dict[str, float]:
        """Return the inputs that the device should write as it exits."""
        return self._follower.actuators.safe_inputs()

    def ticks(self, steps: int | None = None) -> Iterator[int]:
        """Yield ``k`` once a period, on an absolute schedule. After a stall, ``k`` jumps by the periods missed.

        A device with a timer of its own can do without this, and call ``exchange`` once a period.
        """
        for _ in count() if steps is None else range(steps):
            skipped = 0 if self._lockstep else self._clock.tick(self._end.stopped)
            if self._end.stopped():
                return
            if skipped:
                self.k += skipped
                self._readback.skipped()
            yield self.k

    def exchange(
        self,
        measured: Mapping[str, float | None],
        *,
        applied: Mapping[str, float | None] | None = None,
        held: Mapping[str, float | None] | None = None,
        setpoints: Mapping[str, float] | None = None,
        mode: str = "auto",
        parameters: Mapping[str, Any] | None = None,
        age: Mapping[str, float | None] | None = None,
        last: Mapping[str, float] | None = None,
        deadline: float | None = None,
    ) -> dict[str, float]:
        """Publish the readings (None for a missing one), and return the inputs to write now.

        Args:
            measured: Each output and disturbance by name.
            applied: What acted since the last call, where the device knows better than the link.
            held: Where actuators stand now, if something else may have moved them.
            setpoints: Set-points by output, which outrank the operator's.
            mode: "track" while something other than msmpc drives the inputs.
            parameters: Limits, set-points, weights and forecasts by name. A number holds until it is changed, a list
                is a preview from this step on, and None withdraws it. The link repeats them as needed.
            age: For a reading that is new in this call, how many seconds ago the plant was as it says.
            last: For a signal with no new reading, the last one if it still holds. It is taken as a repeat.
            deadline: The ``time.perf_counter()`` until which to wait for the command, in place of the cut-off.
        """
        began, k, follower = perf_counter(), self.k, self._follower
        sample = self._sample(measured, applied, held, setpoints, mode, parameters, age)
        if last:
            sample.last = as_floats(last, "last")
        earlier = follower.command
        if self._lockstep:
            answer = self._end.repeat_until_answered(self._frame(sample), k, lambda: self._complete_frame(sample))
            if answer is not None:
                follower.offer(answer, k)
        else:
            self._end.publish(self._frame(sample))
            self._end.collect(k, began + self._cutoff * self._clock.interval if deadline is None else deadline)
        newest = follower.command
        self.command = newest if newest is not None and newest.k == k else None
        self.fresh = newest is not earlier and newest is not None and newest.status != "safe"
        self._parameters.answered(None if self.command is None else self.command.controller)
        before = follower.actuators.held
        inputs, self.source = follower.decide(k, sample.mode, sample.measured)
        share = 0.0 if self._lockstep else min((perf_counter() - began) / self._clock.interval, 1.0)
        self._readback.wrote(before, share, driven_elsewhere=follower.mode == "track" and self.source != "fallback")
        self.k += 1
        return inputs

    def close(self) -> None:
        """Close the sockets. Writing the safe input one last time is up to the device."""
        self._end.close()
        self._resources.close()

    def __enter__(self) -> Self:
        self._resources.enter_context(unwinding_signals())
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _sample(
        self, measured: Any, applied: Any, held: Any, setpoints: Any, mode: Any, parameters: Any, age: Any
    ) -> Sample:
        k, drops = self.k, self._follower.drops
        if mode is not None and mode not in MODES:
            raise InputError(f'`mode` is {mode!r}. Give "auto" or "track".')
        readings = as_floats(measured, "measured")
        ages = {} if age is None else as_ages(age, readings)
        wanted = {} if setpoints is None else as_floats(setpoints, "setpoints")
        if parameters is not None:
            if not isinstance(parameters, Mapping):
                raise InputError('`parameters` is not a dict. Write parameters={"T.max": 18}.')
            for fault in self._parameters.update(parameters, k):
                drops.warn_once("bad_parameter", fault)
        acted, moved = self._readback.locate(
            {} if applied is None else as_floats(applied, "applied"), {} if held is None else as_floats(held, "held")
        )
        return Sample(
            self._follower.run,
            k,
            k * self._period,
            self._period,
            readings,
            acted,
            wanted,
            self._lockstep,
            moved,
            mode or "auto",
            self._parameters.to_send(k),
            self._follower.introduction,
            self._follower.obeys,
            ages,
        )

    def _frame(self, sample: Sample) -> bytes:
        frame = self._encode(sample)
        if len(frame) > MAX_BYTES:
            raise InputError(f"the sample has {len(frame):,} bytes, and may have {MAX_BYTES:,}. Send fewer signals.")
        return frame

    def _complete_frame(self, sample: Sample) -> bytes:
        sample.parameters = self._parameters.to_send(sample.k, everything=True)
        return self._frame(sample)
