"""The parameters that exported code lets its caller change, with the values that each can take."""

from dataclasses import dataclass

from controller.core.library import Precision
from controller.parameters.names import WEIGHTS, Names
from controller.synthesis.monitoring import own_sides
from controller.synthesis.tables import Synthesis
from msmpc.exporting.naming import constant_names

_LARGEST = {"double": 1e100, "single": 1e15}  # its square is still far from overflow
_LARGEST_SETPOINT = {"double": 1e308, "single": 3e38}  # the core clips these itself


@dataclass(frozen=True)
class ParameterRule:
    """One parameter with the values that it can take, as ``msmpc_rule`` in templates/msmpc.c has it."""

    name: str  # as `msmpc set` spells it
    short_name: str  # a set-point's is its output's name
    constant: str
    kind: str  # the core's name for this kind of parameter
    index: int  # within that kind
    low: float
    high: float
    slot: int  # of its preview; -1 if it takes none
    lower: int  # for a min or a max, the numbers of the pair's two rules; else -1
    upper: int


def signal_constants(made: Synthesis) -> dict[str, str]:
    names = [*made.problem.inputs, *made.problem.outputs, *made.problem.disturbances]
    return dict(zip(names, constant_names(names), strict=True))


def parameter_rules(made: Synthesis, precision: Precision) -> list[ParameterRule]:
    """Return a rule for each parameter but the weights, which need new tables, and the manual inputs."""
    problem, limits, constants = made.problem, own_sides(made.problem, made.limits), signal_constants(made)
    groups = (problem.inputs, problem.outputs, problem.disturbances)
    indices = {name: index for group in groups for index, name in enumerate(group)}
    chosen = [item for item in Names(problem).by_key.values() if item.key not in (*WEIGHTS, "manual")]
    numbers = {(item.signal, item.key): number for number, item in enumerate(chosen)}
    rules: list[ParameterRule] = []
    for item in chosen:
        largest = (_LARGEST_SETPOINT if item.key == "setpoint" else _LARGEST)[precision]
        limit, is_bound = limits.get((item.signal, item.key)), item.key in ("min", "max")
        constant = f"{constants[item.signal]}_{item.key.upper()}"
        rules.append(
            ParameterRule(
                item.name,
                item.signal if item.key == "setpoint" else item.name,
                constant,
                item.key.upper() if limit is None else "LIMIT",
                indices[item.signal] if limit is None else limit,
                max(item.low, -largest),
                min(item.high, largest),
                sum(rule.slot >= 0 for rule in rules) if item.takes_preview else -1,
                *(numbers.get((item.signal, key), -1) if is_bound else -1 for key in ("min", "max")),
            )
        )
    return rules
