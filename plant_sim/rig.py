"""A simulator behind a plant's end of the wire: plan following, limits and a faulty network. No sockets."""

from collections import Counter
from collections.abc import Callable

from plant_sim.channel import Channel
from plant_sim.pid import Pids
from plant_sim.simulator import Simulator
from plant_sim.spec import TIME_ROUNDING, PlantMode, PlantSpec, scheduled
from protocol.wire.following import Fallback, Follower
from protocol.wire.messages import Command, Sample, new_identity


class Rig(Simulator):
    """A simulator that takes commands as a real plant's end of the wire does.

    ``step`` does one step in lockstep. A loop in real time feeds the channels itself, and calls ``finish``.
    """

    def __init__(self, spec: PlantSpec, seed: int = 0) -> None:
        super().__init__(spec, seed)
        inputs = spec.all_inputs
        safe = {name: signal.allowed(0.0) if signal.safe is None else signal.safe for name, signal in inputs.items()}
        limits = {name: signal.limits for name, signal in inputs.items()}
        guessed = [name for name, signal in inputs.items() if signal.safe is None]
        self.follower = Follower(new_identity(), safe, limits, spec.link.plan_steps, self._own_controller(), guessed)
        outward, inward = self.spare_seed.spawn(2)
        self.samples: Channel[Sample] = Channel("samples", outward)
        self.commands: Channel[Command] = Channel("commands", inward)
        self.source = "safe"  # of the last inputs: "command", "plan", "fallback" or "safe"
        self.sources: Counter[str] = Counter()
        self._newest_delivered = -1

    @property
    def mode(self) -> PlantMode:
        """The mode that the plant itself asks for at this step."""
        return scheduled(self.spec.link.mode, self.k, self.spec.period) or "auto"

    def sample(self, lockstep: bool) -> Sample:
        k, period, run = self.k, self.spec.period, self.follower.run
        held = {} if self.held == self.applied else self.held
        sample = Sample(
            run, k, k * period, period, self.measured, self.applied, self.setpoints, lockstep, held, self.mode
        )
        sample.safe, sample.obeys, sample.age = self.follower.introduction, self.follower.obeys, self.age
        return sample

    def step(self, ask: Callable[[Sample], Command | None]) -> None:
        """Go on by one period, with a controller that takes no time to answer."""
        self.finish(self.exchange(ask, lambda sample: None))

    def exchange(self, ask: Callable[[Sample], Command | None], tell: Callable[[Sample], object]) -> float | None:
        """Send the sample, and return the share of the period after which its command arrives, if by the cut-off.

        A sample that gets through the network goes to ``ask``; to ``tell`` if it is a copy or has been overtaken.
        """
        sample, faults = self.sample(lockstep=True), self.faults
        self.samples.put(sample, sample.t, faults)
        for time, delivered in self.samples.arrivals(sample.t + (1 - TIME_ROUNDING) * sample.period):
            if delivered.k <= self._newest_delivered:
                tell(delivered)
                continue
            self._newest_delivered = delivered.k
            if (answer := ask(delivered)) is not None:
                self.commands.put(answer, time, faults)
        arrival = None
        for time, command in self.commands.arrivals(sample.t + self.spec.link.cutoff * sample.period):
            if self.follower.offer(command, sample.k):
                arrival = (time - sample.t) / sample.period
        return arrival

    def finish(self, arrival: float | None) -> None:
        """Apply the command that came after the share ``arrival`` of the period; with none, the plan or safe input."""
        link = self.spec.link
        self.follower.actuators.held = self.held  # a faulty actuator is not where it was told to be
        shown = self.measured | self._reports.slow.latest  # the plant's own PID goes by a slow sensor's last reading
        inputs, self.source = self.follower.decide(self.k, self.mode, shown)
        after = link.cutoff if arrival is None else min(max(arrival, 0.0), link.cutoff)
        self.advance(inputs, after if link.true_arrival else 0.0)
        self.sources[self.source] += 1

    def _own_controller(self) -> Fallback | None:
        inputs = self.spec.all_inputs
        if all(signal.pid is None for signal in inputs.values()):
            return None
        pids = Pids(inputs, self.spec.period)
        return lambda measured: pids.inputs(self.k, measured, self.held)
