"""The upsets that the live demo's page can cause. Each acts while a file of its name is in the demo's own folder."""

from pathlib import Path
from typing import Any, NamedTuple

from controller.wording import suggestion
from plant_sim.spec import AnyFault, Delay, Dropout, ForceFault
from protocol.errors import InputError


class Upset(NamedTuple):
    label: str
    effect: str
    fault: AnyFault
    steps: int | None = None  # after which it ends by itself


UPSETS = {
    "push": Upset("Push the plant", "An unmeasured force pushes the last mass.", ForceFault(size=0.5)),
    "sensor": Upset("Fail a sensor", "The sensor of x2 gives no readings.", Dropout(signal="x2")),
    "delay": Upset("Delay the network", "Commands come too late, so the plant goes safe.", Delay(seconds=2.5)),
    "overload": Upset(
        "Cause a shutdown", "A brief overload throws x3 beyond its shutdown limit.", ForceFault(size=6.0), steps=3
    ),
}


class Switches:
    """The upsets' switches, which the console and the plant's process share through a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def is_on(self, name: str) -> bool:
        return (self._folder / f"{name}.on").exists()

    def states(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "label": u.label, "effect": u.effect, "on": self.is_on(name)} for name, u in UPSETS.items()
        ]

    def switch(self, name: str, on: bool) -> None:
        if name not in UPSETS:
            raise InputError(f"the demo has no such upset. {suggestion(name, UPSETS, 'upsets')}")
        if on:
            (self._folder / f"{name}.on").touch()
        else:
            (self._folder / f"{name}.on").unlink(missing_ok=True)
