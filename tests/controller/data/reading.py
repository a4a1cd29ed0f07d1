"""Reading files in both ways that users do: by a problem that names the signals, and by what `init` writes."""

import numpy as np

from controller.data.load import load_log
from msmpc.formats.problemfile import load_problem
from msmpc.formats.starter import start_problem
from tests.controller.data.forms import written
from tests.controller.data.samples import problem


def both_ways(folder, content, u="heater", y="temp", **data):
    """Write one file, or several from a dict, and return the log as each way reads it."""
    files = content if isinstance(content, dict) else {"log.dat": content}
    paths = [written(folder, text, name) for name, text in files.items()]
    given = load_log(problem({"file": list(map(str, paths))} | data, u, y))
    return given, load_log(load_problem(written(folder, start_problem(paths, folder).text, "p.toml")))


def warnings(log):
    return [found.code for found in log.findings if found.level == "warning"]


def assert_read(logs, period, u, y, warned=(), atol=1e-9):
    for log in logs:
        assert (log.period, warnings(log)) == (period, list(warned))
        np.testing.assert_allclose(log.stacked(), np.c_[u, y], atol=atol)


def gain(log):
    """Fit the first-order plant that made the samples. Return its gain, and the number of rows that it rests on."""
    rows = np.c_[log.outputs[:-1, 0], log.drives[:-1, 0], np.ones(len(log.drives) - 1), log.outputs[1:, 0]]
    rows = rows[np.isfinite(rows).all(axis=1)]
    pole, drive, _ = np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]
    return drive / (1 - pole), len(rows)


def table(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "".join(f"{line}\n" for line in (*([header] if header else []), *rows))
