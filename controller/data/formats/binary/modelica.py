"""Reading the results of Modelica tools, such as OpenModelica and Dymola, from the matrices of their MAT files."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.data.formats.table import Header, Table, check_size

_TRAJECTORIES = 2  # the number of the matrix that holds what varies; the first holds the parameters
_TIME_DIGITS = 8  # a tool logs an event twice, and its solver may put a hair's breadth between the two


def read_result(variables: dict[str, NDArray[Any]], source: str) -> Table:
    """Return the time and each variable that varies. ``variables`` are the file's matrices, with text as characters."""
    is_transposed = _texts(variables["Aclass"])[3:] == ["binTrans"]
    matrices = {key: np.transpose(matrix) if is_transposed else matrix for key, matrix in variables.items()}
    if "dataInfo" in matrices:
        data, names, info = matrices[f"data_{_TRAJECTORIES}"], _texts(matrices["name"]), matrices["dataInfo"]
        # Variables that are equal share a column, and a negative number says that one has the opposite sign.
        places = {name: int(n) for name, (kind, n, *_) in zip(names, info, strict=True) if kind == _TRAJECTORIES}
    else:  # version 1.0 of the format
        data, names = matrices["data"], _texts(matrices["names"])
        places = {name: n for n, name in enumerate(names, start=1)}
    places = dict(sorted(((name, n) for name, n in places.items() if n != 1), key=lambda place: place[1] < 0))
    if not all(1 <= abs(n) <= data.shape[1] for n in places.values()):
        raise ValueError("a variable has no column")
    check_size(source, len(data), len(places))
    times, numbers = data[:, 0].astype(float), [1, *places.values()]
    times = times.round(_TIME_DIGITS - int(np.ceil(np.log10(np.ptp(times) or 1))))
    return Table(
        source,
        (Header(names[0], ("s",)), *map(Header, places)),
        len(data),
        lambda wanted, at: [np.sign(numbers[n]) * data[at, abs(numbers[n]) - 1] if n else times[at] for n in wanted],
    )


def _texts(characters: NDArray[np.str_]) -> list[str]:
    return ["".join(row).strip("\0 ") for row in characters]
