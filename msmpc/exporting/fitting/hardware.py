"""A board's flash, RAM and clock, as a user states them."""

from dataclasses import dataclass
from math import floor, inf

from msmpc.amounts import Amount, parse_frequency, parse_size
from msmpc.exporting.cost import Footprint


@dataclass(frozen=True)
class Hardware:
    """What a board offers the controller. Whatever is not stated is infinite."""

    flash: float = inf  # bytes
    ram: float = inf
    cycles: float = inf  # in one period

    @staticmethod
    def of(flash: Amount | None, ram: Amount | None, clock: Amount | None, period: float) -> "Hardware":
        """Read the options, or raise InputError."""
        return Hardware(
            inf if flash is None else parse_size(flash, "--flash"),
            inf if ram is None else parse_size(ram, "--ram"),
            inf if clock is None else parse_frequency(clock, "--clock") * period,
        )

    def shares(self, cost: Footprint) -> list[tuple[str, float]]:
        """Return a phrase for the use of each stated resource, with the share of it that is used."""
        uses = [
            ("{:,} bytes of flash, of {:,}", cost.flash, self.flash),
            ("{:,} bytes of RAM, of {:,}", cost.ram, self.ram),
            ("up to {:,} instructions a step, in {:,} cycles", cost.instructions, self.cycles),
        ]
        return [(text.format(used, floor(most + 1e-6)), used / most) for text, used, most in uses if most < inf]
