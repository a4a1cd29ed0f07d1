"""What a device's own loop needs to be controlled."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from math import inf, nan
from time import perf_counter
from typing import Self

from protocol.errors import InputError
from protocol.process.clock import Clock
from protocol.transport.endpoints import DEFAULT_COMMANDS, DEFAULT_SAMPLES
from protocol.transport.plant_end import PlantEnd
from protocol.transport.security import PathLike, load_security
from protocol.wire.following import DEFAULT_CUTOFF, DEFAULT_PLAN_STEPS, Bounds, Follower
from protocol.wire.messages import Encoder, Sample, new_identity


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

    Args:
        period: Seconds between two samples.
        safe: Each input's value for when no controller can be followed. It names the inputs.
        limits: ``(low, high)`` for any of the inputs, with None for an open side. No input outside them is returned.
        samples, commands: The two endpoints to bind.
        cutoff: The part of the period for which ``exchange`` waits for a command.
        plan_steps: For how many steps after a command its plan may be followed.
        lockstep: Wait for each answer however long it takes, and never sleep. For simulations.
        speed: Run this many times faster than real time. For simulations.
        key, allow, insecure: For an address other than loopback: the plant's secret key file and the public key
            files (or folders) of its clients, or else ``insecure=True``.

    Attributes:
        k: The step that the next ``exchange`` samples.
        source: Where the last inputs came from: "command", "plan" or "safe".
    """

    def __init__(
        self,
        period: float,
        safe: Mapping[str, float],
        limits: Mapping[str, Bounds] | None = None,
        *,
        samples: str = DEFAULT_SAMPLES,
        commands: str = DEFAULT_COMMANDS,
        cutoff: float = DEFAULT_CUTOFF,
        plan_steps: int = DEFAULT_PLAN_STEPS,
        lockstep: bool = False,
        speed: float = 1.0,
        key: PathLike | None = None,
        allow: PathLike | Iterable[PathLike] = (),
        insecure: bool = False,
    ) -> None:
        if not (0.0 < period < inf and 0.0 < speed < inf):
            raise InputError(f"`period` is {period} and `speed` is {speed}. Both must be positive and finite.")
        if not 0.0 < cutoff <= 1.0:
            raise InputError(f"`cutoff` is {cutoff}. Give a part of the period: above 0, and at most 1.")
        self.k = 0
        self.source = "safe"
        self._period, self._cutoff, self._lockstep = float(period), cutoff, lockstep
        self._clock = Clock(period / speed)
        self._encode = Encoder().sample
        self._follower = Follower(new_identity(), safe, limits or {}, plan_steps)
        security = load_security(key, [allow] if isinstance(allow, str | os.PathLike) else allow, None, insecure)
        self._end = PlantEnd(samples, commands, self._follower, security)
        self._before = self._inputs = self._follower.safe  # the inputs on either side of the last change
        self._changed_after = 0.0  # the part of the period that had passed by then

    @property
    def late_ticks(self) -> int:
        """Ticks that came more than half a period late."""
        return self._clock.late_ticks

    @property
    def clipped(self) -> int:
        """Inputs that were asked for outside their limits."""
        return self._follower.clipped

    @property
    def dropped(self) -> dict[str, int]:
        """Commands that were ignored, by reason."""
        return dict(self._follower.drops.counts)

    def ticks(self, steps: int | None = None) -> Iterator[int]:
        """Yield ``k`` once a period, on an absolute schedule. After a stall, ``k`` jumps by the periods missed.

        A device with a timer of its own can do without this, and call ``exchange`` once a period.
        """
        for _ in count() if steps is None else range(steps):
            skipped = 0 if self._lockstep else self._clock.tick()
            if skipped:
                self.k += skipped
                self._changed_after = 0.0
            yield self.k

    def exchange(
        self,
        measured: Mapping[str, float | None],
        *,
        applied: Mapping[str, float] | None = None,
        setpoints: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Publish the readings (None for a missing one), and return the inputs to write now.

        Give ``applied`` if the device knows better than the link what acted since the last call.
        """
        began, k = perf_counter(), self.k
        acted = self._mean_inputs() if applied is None else _floats(applied)
        sample = Sample(
            self._follower.run,
            k,
            k * self._period,
            self._period,
            _floats(measured),
            acted,
            _floats(setpoints or {}),
            self._lockstep,
        )
        if self._lockstep:
            answer = self._end.insist(self._encode(sample), k)
            if answer is not None:
                self._follower.offer(answer, k)
        else:
            self._end.publish(self._encode(sample))
            self._end.collect(k, began + self._cutoff * self._clock.interval)
            self._changed_after = min((perf_counter() - began) / self._clock.interval, 1.0)
        self._before = self._inputs
        self._inputs, self.source = self._follower.decide(k)
        self.k += 1
        return dict(self._inputs)

    def close(self) -> None:
        """Close the sockets. Writing the safe input one last time is up to the device."""
        self._end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _mean_inputs(self) -> dict[str, float]:
        return {name: new + self._changed_after * (self._before[name] - new) for name, new in self._inputs.items()}


def _floats(values: Mapping[str, float | None]) -> dict[str, float]:
    """msgpack packs none of NumPy's narrow or integer types."""
    return {name: nan if value is None else float(value) for name, value in values.items()}
