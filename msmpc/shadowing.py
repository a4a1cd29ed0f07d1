"""Detecting a user's own module that hides one of the packages that msmpc is made of."""

from importlib.util import find_spec
from os.path import dirname, join, realpath

PACKAGES = ("controller", "protocol", "plant_sim")


def check_own_packages() -> None:
    root = dirname(dirname(__file__))
    for name in PACKAGES:
        spec = find_spec(name)
        # A folder with no __init__.py has no origin, and never comes before a real package.
        if spec is not None and spec.origin and realpath(spec.origin) != realpath(join(root, name, "__init__.py")):
            raise ImportError(
                f"{spec.origin} shadows msmpc's own package {name!r}, so msmpc cannot work. "
                "Rename it, or start Python from another folder."
            )
