"""An ordinary variant of a problem file is the same problem; a faulty one gets the key, the cause and the remedy."""

import contextlib
import re
from pathlib import Path

import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from controller.problem import tables
from msmpc.formats.problemfile import load_problem
from protocol.errors import InputError

TEXT = """\
[data]
file = "logs/a.csv"
period = 0.5

[inputs.force]
column = "F (°)"
min = -2.5
max = 2.5

[outputs.x3]
setpoint = 0.0
max = 0.05

[control]
horizon = 20
tightening = "halfspace"
"""


def load(folder, content):
    (folder / "p.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_problem(folder / "p.toml")


def under(header, lines):
    return TEXT.replace(f"{header}\n", f"{header}\n{lines}\n")


def limit(lines):
    return f"{TEXT}[[limits]]\n{lines}\n"


def test_the_values_arrive_and_the_log_is_found_beside_the_file(tmp_path):
    problem = load(tmp_path, TEXT)
    assert problem.inputs == {"force": tables.Input(column="F (°)", min=-2.5, max=2.5)}
    assert (problem.data.file, problem.control.probability) == (str(tmp_path / "logs/a.csv"), 0.9)


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "  # note\n", "\n\t")),
        TEXT.replace("= 20", "= 20.0").replace("0.0\n", "0\n").replace("0.5", '"0.5"'),
        TEXT.replace('"logs/a.csv"', r"'logs\a.csv'"),
        TEXT.replace(" = ", "\u00a0=\u00a0"),
        f"```toml\n{TEXT}```\n",
    ],
)
def test_a_variant_is_the_same_problem(tmp_path, content):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/a.csv").touch()
    assert load(tmp_path, content) == load(tmp_path, TEXT)


FAULTS = [
    (TEXT.replace("0.5", "0,5"), "line 3: .* decimal point"),
    (TEXT.replace("0.5", ".5"), "line 3: .* digit on both sides"),
    (TEXT.replace("0.5", "0.5 s"), "line 3: .* without a unit"),
    (TEXT.replace("0.5", ""), "line 3: .* Give the key a value"),
    (TEXT.replace("-2.5", "−2.5"), "line 7: .* plain minus"),
    (TEXT.replace('"halfspace"', "“halfspace”"), "line 16: .* curly quotes"),
    (TEXT.replace('"halfspace"', "halfspace"), "line 16: .* double quotes"),
    (TEXT.replace("logs/a", "C:\\logs\\a"), "line 2: .* forward slashes"),
    (TEXT.replace("logs/a", "runs\\new"), r"data\.file: .* forward slashes"),
    (TEXT.replace("outputs.x3", "outputs.Temp 1"), "line 10: .* in quotes"),
    (TEXT + "adapt_margin = False\n", "line 17: .* lower case"),
    (TEXT + "horizon = 3\n", "line 17: .* only once"),
    ("", "the file is empty"),
    ("[control]", "data: this is missing"),
    (TEXT.replace("setpoint", "set_point"), r'outputs\.x3\.set_point: unknown key\. Did you mean "setpoint"'),
    (TEXT.replace("[inputs.", "[input."), 'input: unknown key. Did you mean "inputs"'),
    (TEXT + "period = 1\n", r"control\.period: .* Move it to the table \[data\]"),
    (TEXT.replace("[inputs.force]", "[inputs]"), r"inputs\.column: .* \[inputs\.NAME\]"),
    (TEXT + "[limits]\nmax = 1\n", r"limits: .*\[\[double brackets"),
    (TEXT.replace("halfspace", "Half-space"), 'control.tightening: .* Did you mean "halfspace"'),
    (TEXT.replace("= 20", "= 2.5"), "control.horizon: 2.5 is not allowed here. Give a whole number"),
    (TEXT.replace("= 20", "= true"), "control.horizon: true is not allowed"),
    (TEXT.replace("= 20", "= 0"), "control.horizon: 0 is too short"),
    (TEXT.replace("= 20", "= 100000"), "control.horizon: .* limit of 200 steps"),
    (TEXT + "".join(f"[outputs.y{k}]\n" for k in range(30)), "outputs: there are 31, and the limit is 30"),
    (TEXT + "[model]\norder = 0\n", "model.order: 0 is not allowed"),
    (TEXT.replace("0.5", "nan"), "data.period: nan is not a finite number"),
    (TEXT.replace("0.5", "-1"), "data.period: -1 is not a period"),
    (under("[data]", "rows = [5, 5]"), "data.rows: .* holds no rows"),
    (under("[data]", "rows = 700"), "data.rows: .* a list of 2"),
    (TEXT.replace("-2.5", "3"), "inputs.force.min: .* not below max"),
    (TEXT.replace('"F (°)"', "0"), "inputs.force.column: .* numbered from 1"),
    (under("[inputs.force]", "safe = 3"), "inputs.force.safe: 3 is above max"),
    (under("[inputs.force]", "weight = -1"), "inputs.force.weight: -1 is negative"),
    (under("[inputs.force]", "max_move = 0"), "inputs.force.max_move: 0 would freeze"),
    (under("[outputs.x3]", "two_sided = true"), "outputs.x3.two_sided: this needs both"),
    (under("[outputs.x3]", "trip = [1, -1]"), "outputs.x3.trip: .* empty range"),
    (TEXT + "probability = 90\n", "control.probability: 90 is not allowed. Give a fraction"),
    (TEXT + "delta = 0.8\n", "control.delta: 0.8 is not above probability"),
    (TEXT + "delta = 0.95\nepsilon = 0.94\n", "control.epsilon: 0.94 is not above delta"),
    (TEXT + "budget = 0\n", "control.budget: 0 leaves no time"),
    (TEXT.replace("outputs.x3", "outputs.force"), "outputs.force: one of the inputs has this name"),
    (TEXT.replace("outputs.x3", "outputs.time"), "outputs.time: this name is taken"),
    (limit("coefficients = { x4 = 1 }\nmax = 1"), r"limits\[1\]\.coefficients\.x4: unknown signal"),
    (limit("coefficients = { x3 = 1, force = 1 }\nmax = 1"), "limits.1..coefficients: this mixes"),
    (limit("coefficients = { x3 = 0 }\nmax = 1"), "limits.1..coefficients: no coefficient differs"),
    (limit("coefficients = { x3 = 1 }"), "limits.1.: there is neither min nor max"),
    (limit("coefficients = { force = 1 }\nmax = -3"), "limits: no input keeps all"),
    (limit("coefficients = { force = 1 }\nmax = 1\nprobability = 0.9"), "limits.1..probability: .* hard"),
    (under("[inputs.force]", "safe = 2") + "[[limits]]\ncoefficients = { force = 1 }\nmax = 1", "inputs: the safe"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"p\.toml[:,] {message}"):
        load(tmp_path, content)


def test_infinite_bounds_mean_none(tmp_path):
    assert load(tmp_path, under("[outputs.x3]", "min = -inf")) == load(tmp_path, TEXT)
    with pytest.raises(InputError, match="inf is not a finite number"):
        load(tmp_path, under("[outputs.x3]", "min = inf"))


KINDS = {
    "data": tables.Data,
    "inputs.u": tables.Input,
    "outputs.y": tables.Output,
    "disturbances.d": tables.Disturbance,
    "[limits]": tables.Limit,
    "model": tables.ModelSettings,
    "control": tables.Control,
}
KEYS = [(header, key) for header, kind in KINDS.items() for key in kind.__struct_fields__]
VALUES = ["0", "-1", "0.95", "1e308", "nan", "9" * 400, "true", '""', '"x"', '"\\u0000"', "[]", "[1, 2]", "[[1]]"]
VALUES += ["{}", "{ y = 1 }", "{ u = 1e-320 }", "2024-01-01", '"nan"', '"null"']


@settings(max_examples=200, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=3))
def test_any_value_under_any_key_is_taken_or_refused(tmp_path, values):
    values = {("[limits]", "coefficients"): "{ u = 1 }", ("[limits]", "max"): "1"} | values
    lines = {header: [f"{key} = {value}" for (at, key), value in values.items() if at == header] for header in KINDS}
    with contextlib.suppress(InputError):
        problem = load(tmp_path, "".join("\n".join([f"[{header}]", *lines[header], ""]) for header in KINDS))
        assert msgspec.json.decode(msgspec.json.encode(problem), type=tables.Problem) == problem


def test_the_manual_shows_a_valid_file_and_names_every_key(tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/problem-file.md").read_text(encoding="utf-8")
    assert load(tmp_path, re.findall(r"```toml\n(.*?)```", page, re.S)[0]).inputs
    assert [key for _, key in KEYS if f"`{key}`" not in page] == []
