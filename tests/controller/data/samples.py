"""A small experiment, and ways to write it to a file and read it back."""

import msgspec
import numpy as np

from controller.data.load import load_log, log_from_table
from controller.problem.tables import Problem

ROWS, PERIOD = 200, 0.5
NAMES = ["Time", "Heater Power", "Temp °C"]


def response(u, seed=0, noise=0.02):
    """A first-order plant's output."""
    y = np.zeros(len(u))
    for k in range(1, len(u)):
        y[k] = 0.8 * y[k - 1] + 0.2 * u[k - 1]
    return y + noise * np.std(u) * np.random.default_rng(seed).normal(size=len(u))


def steps(rows=ROWS, seed=0, hold=4):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows), hold)[:rows]


T = np.arange(ROWS) * PERIOD
U = (1300 + 1200 * steps()).round(1)
Y = (5 * response(steps()) - 1).round(3)


def cells(time=T, number=str):
    """The data rows as text."""
    return [[t if isinstance(t, str) else number(t), number(u), number(y)] for t, u, y in zip(time, U, Y, strict=True)]


def text(rows=None, header=NAMES, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [*([header] if header else []), *(rows or cells())])


def problem(data=None, u=NAMES[1], y=NAMES[2], **tables):
    data = {"time": "Time"} if data is None else data
    return msgspec.convert(
        {"data": data, "inputs": {"u": {"column": u}}, "outputs": {"y": {"column": y}}} | tables, Problem
    )


def read(folder, content, data=None, name="log.csv", **settings):
    path = folder / name
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_log(problem({"file": str(path), **({"time": "Time"} if data is None else data)}, **settings))


def from_columns(inputs, outputs, disturbances=None, time=None, **data):
    """A log from dicts of vectors; untimed, with a period of 1, unless ``time`` is given."""
    groups = {"inputs": inputs, "outputs": outputs, "disturbances": disturbances or {}}
    tables = {kind: {name: {} for name in group} for kind, group in groups.items()}
    columns = {name: values for group in groups.values() for name, values in group.items()}
    if time is None:
        return log_from_table(problem({"period": 1.0} | data, **tables), columns)
    return log_from_table(problem({"time": "t"} | data, **tables), columns | {"t": time})


def assert_clean(log, period=PERIOD):
    np.testing.assert_allclose(log.drives[:, 0], U, rtol=1e-13)
    np.testing.assert_allclose(log.outputs[:, 0], Y, rtol=1e-13)
    assert log.period == period
    assert [finding for finding in log.findings if finding.level == "warning"] == []


def codes(log):
    return {finding.code for finding in log.findings}
