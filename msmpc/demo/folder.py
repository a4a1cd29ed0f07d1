"""The demo's files, and the choice of a folder for them."""

import os
from itertools import count
from pathlib import Path

from protocol.errors import InputError

LOG, PROBLEM, DESIGN, PLANT = "log.csv", "problem.toml", "design.npz", "plant.toml"
RUN, TIMING, PICTURE, REPORT = "run.jsonl", "timing.csv", "run.png", "report.html"
FILES = (LOG, PROBLEM, DESIGN, PLANT, RUN, TIMING, PICTURE, REPORT)


def claim_folder(wanted: Path) -> Path:
    """Return the wanted folder if it has none of the demo's files, and otherwise a new one inside it.

    The claim is an empty log, which only one of two demos that start at once can create.
    """
    try:
        wanted.mkdir(parents=True, exist_ok=True)
        candidates = (wanted / f"demo-{number}" if number > 1 else wanted for number in count(1))
        return next(folder for folder in candidates if _claim(folder, is_new=folder != wanted))
    except FileExistsError:
        raise InputError(f"{wanted}: this is not a folder. Give --out another path.") from None
    except OSError as error:
        raise InputError(f"{wanted}: cannot write there ({error.strerror}). Give --out another folder.") from error


def _claim(folder: Path, is_new: bool) -> bool:
    try:
        if is_new:
            folder.mkdir()
        if any(os.path.lexists(folder / name) for name in FILES):
            return False
        (folder / LOG).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True
