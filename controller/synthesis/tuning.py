"""What the search for a tolerant loop has chosen. A design stores it, so that it controls alike on every machine."""

from msgspec import Struct
from msgspec.structs import astuple

from controller.problem.tables import Tolerance

Pairs = tuple[tuple[int, int], ...]  # (output, input)


class NoiseModel(Struct, frozen=True):
    """The noises that the filter expects beside the log's, as variances in the units of ``NoiseShapes``."""

    load: float  # of a random walk at each input
    push: float  # of white noise there
    drift: float  # of a random walk in the bias of each output
    aside: float  # of a random walk on each output without a set-point, which no other output then shares
    sensor: float  # of white noise on each reading


class Reliance(Struct, frozen=True):
    """The parts of the model and the problem that the loop law does not trust as they stand."""

    unclear: Pairs  # effects that may be mere noise
    fading: Pairs  # and those whose steady gain may be. Both are taken to have none
    feedforward: tuple[float, ...]  # how far each scaled disturbance is followed beyond its logged range
    firm: bool  # set-points come before prices, since the problem gave no weight that sets one against the other


class LoopTuning(Struct, frozen=True):
    """The result of the search, from which the loop law is built."""

    wanted: Tolerance
    tolerance: Tolerance  # that the loop is tuned for: less than was wanted where the plant allows no more
    noise: NoiseModel
    holding: float  # the factor on the move weights of the indirect feedback
    reliance: Reliance

    def check(self, inputs: int, disturbances: int, outputs: int) -> None:
        """Raise ValueError unless a stored tuning fits a design of this size."""
        reliance, tolerances = self.reliance, (*astuple(self.wanted), *astuple(self.tolerance))
        numbers = (*tolerances, *astuple(self.noise), self.holding, *reliance.feedforward)
        fits = all(0 <= output < outputs and 0 <= j < inputs for output, j in reliance.unclear + reliance.fading)
        sound = all(number is not None and number >= 0 for number in numbers)
        if not (fits and sound and len(reliance.feedforward) == disturbances):
            raise ValueError("its tuning does not fit its signals")
