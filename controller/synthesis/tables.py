"""The constant tables of a step, under the names of controller/core/c/core.h. A table there is a map's transpose."""

from dataclasses import dataclass

import numpy as np

from controller.identify.model import Identified
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.tables import Problem
from controller.synthesis import constants, monitoring, sensing
from controller.synthesis.design import Design
from controller.synthesis.laws.law import ChanceRows, Law, holding_error, scaled_facets
from controller.synthesis.laws.loop import LawStructure, LoopLaw
from controller.synthesis.laws.plan import PlanLaw
from controller.synthesis.limits import OneSidedLimit, TightenedLimit, one_sided_limits
from controller.synthesis.monitoring import Tables
from controller.synthesis.observer import Observer
from controller.synthesis.program import Program, is_multiple
from controller.synthesis.sampling import Sampling
from controller.synthesis.switching import switching_tables
from controller.synthesis.tuning import LoopTuning

_UNLIMITED_WORK, _SMALL_WORK = 2**30, 1_000_000  # of a plan, which the host times itself; of the small programs
_BLEND_SIZES = "parts", "blend_entries", "stack_entries", "share_entries", "blend_work"


@dataclass(frozen=True)
class Synthesis:
    """A design's control law, with what it was made from."""

    problem: Problem
    identified: Identified
    tuning: LoopTuning | None
    observer: Observer
    limits: tuple[TightenedLimit, ...]
    law: Law
    structure: LawStructure | None
    found_ages: tuple[str, ...]

    @property
    def sides(self) -> list[OneSidedLimit]:
        return one_sided_limits(self.limits)


def synthesise(design: Design, structure: LawStructure | None = None) -> Synthesis:
    """Build the control law of a design's linear model. With a ``structure``, the tables get that law's shapes."""
    problem, identified = design.problem, design.identified
    if design.tuning is None:
        plan = PlanLaw(problem, identified, bool(problem.control.offset_free))
        return Synthesis(problem, identified, None, plan.observer, plan.limits, plan.law(), None, design.found_ages)
    loop = LoopLaw(problem, identified, design.tuning, structure)
    parts = loop.observer, loop.limits, loop.law(), loop.structure
    return Synthesis(problem, identified, design.tuning, *parts, design.found_ages)


def step_tables(made: Synthesis) -> Tables:
    """Return the values of ``msmpc_tables``. The three programs stay ``Program`` objects, for the core to lay out."""
    problem, identified, law = made.problem, made.identified, made.law
    parameters, inputs = _parameters(made), _input_tables(made)
    count, outputs = len(problem.inputs), len(problem.outputs)
    sampling = Sampling(problem, identified.model)
    sampled = sampling.equivalent(made.observer)
    switching, ripple = switching_tables(problem, identified, made.limits, law)
    forecasts = len(problem.disturbances) * len(identified.predictors)
    rows, row_sizes = _row_tables(law.rows, len(made.sides))
    signals, signal_sizes = _signal_tables(law, forecasts)
    moves_from = int(np.sum((law.linear_rows.signal < count) | (law.linear_rows.signal >= 2 * count)))
    sizes = {
        "inputs": count,
        "outputs": outputs,
        "disturbances": len(problem.disturbances),
        "horizon": len(identified.predictors),
        "order": len(identified.model.A),
        "carried": made.observer.carried,
        "estimates": made.observer.carried + outputs,
        "trends": law.theta.by_trend.shape[1],
        "targets": len(law.target.constant),
        "n_theta": len(law.theta.constant),
        "present": len(law.theta.constant) - forecasts,
        "forecasts": forecasts,
        "gradient_thetas": forecasts if law.target.steady else len(law.theta.constant),
        "limits": len(made.limits),
        "sides": len(made.sides),
        "groups": len(law.backoff.limit),
        "traces": len(law.backoff.state_traces),
        "facets": len(inputs["offsets"]),
        "levels": len(inputs["levels"]),
        "switched": len(switching["gap"]),
        "ripples": made.observer.carried * bool(inputs["levels"]),
        "errors": len(law.rows.error_advance),
        "leads": len(law.leads),
        "parameters": len(parameters),
        "variables": law.program.size,
        "rows": len(law.rows.side),
        **row_sizes,
        **signal_sizes,
        "linear_rows": len(law.linear_rows.step),
        "tabled_rows": moves_from if made.structure and made.structure.coarse else len(law.linear_rows.step),
        "rings": len(identified.predictors) // 2,
        "history": max(constants.LONGEST_UNREAD, 3 * int(np.max(sampling.intervals + sampling.ages))),
        "sampled": int(sampling.sampled.any()),
    } | dict.fromkeys(("maps", "map_points", "knots", "weightings", *_BLEND_SIZES), 0)
    runaway = sensing.runaway_outputs(identified.model, count)
    ranges = np.diff(inputs["bounds"], axis=0)
    projection = np.vstack([np.eye(count), inputs["facets"] * ranges / inputs["facet_length"][:, None]])
    return {
        "budget": _UNLIMITED_WORK,
        "small_budget": _SMALL_WORK,
        "preview_work": 0,
        "n": sizes,
        "sensors": monitoring.sensor_tables(problem, identified, made.limits, made.tuning) | {"runaway": runaway},
        "sampling": monitoring.sampling_tables(sampling, sampled, [y in made.found_ages for y in problem.outputs]),
        "response": sensing.response_tables(problem, identified, made.tuning, runaway),
        "filter": monitoring.filter_tables(identified, made.observer, law, sampled),
        "inputs": inputs,
        "switching": switching,
        "limits": monitoring.limit_tables(problem, made.limits, law),
        "backoff": _backoff_tables(made),
        "target": _target_tables(made),
        "law": _law_tables(law, sizes, moves_from)
        | rows
        | signals
        | {"error_jump": law.rows.error_jump.T if sizes["sampled"] else []},
        "health": monitoring.health_tables(identified, made.observer, law, ripple),
        **_without_schedule(sizes),
        "plan_program": law.program,
        "target_program": law.target.program,
        "projection_program": Program.of_linear_rows(projection if sizes["facets"] else np.zeros((0, 0))),
        "parameters": parameters,
    }


def _without_schedule(n: dict[str, int]) -> Tables:
    """Return the empty maps and schedule of a linear law. ``schedule.py`` replaces them for a nonlinear design."""
    mapped = {"of_input": n["inputs"], "of_signal": n["outputs"] + n["disturbances"], "limited": n["limits"]}
    schedule = {"signal": 0, "immediate": 0, "nearest": 0, "knots": [], "boosts": [], "stack": [], "blended": []}
    schedule |= {"watch": [0] * n["carried"], "weights": [0] * (n["outputs"] + n["inputs"]), "blended_at": [-1, -1]}
    schedule |= {"inner": 0, "rate": 0, "offset": [0], "squared": 0, "parts": [], "shares": []}
    maps = {key: [-1] * size for key, size in mapped.items()}
    return {"maps": maps | {"raw": [], "scaled": []}, "schedule": schedule}


def _parameters(made: Synthesis) -> list[float]:
    """Return the designed values of the live parameters, in the order of ``msmpc_core_parameter``."""
    problem, inputs = made.problem, made.problem.inputs.values()
    centres = zip(problem.outputs.values(), made.identified.outputs.centre.tolist(), strict=True)
    return [
        *(centre if output.setpoint is None else output.setpoint for output, centre in centres),
        *(side.raw for side in made.sides),
        *np.concatenate(input_bounds(problem)).tolist(),
        *(signal.max_move or np.inf for signal in inputs),
        *(signal.target for signal in inputs),
        *(signal.price or 0.0 for signal in inputs),
        *[np.nan] * len(problem.disturbances),
    ]


def _input_tables(made: Synthesis) -> Tables:
    problem, logged, count = made.problem, made.identified.drives, len(made.problem.inputs)
    (low, high), (normals, offsets) = input_bounds(problem), input_polytope(problem)
    beyond = constants.IMPLAUSIBLE * logged.std[:count]
    levels = [sorted(set(signal.levels or ())) for signal in problem.inputs.values()]
    return {
        "shadow": 0,
        "centre": logged.centre[:count],
        "scale": logged.std[:count],
        "bounds": np.array([low, high]),
        "credible": [np.minimum(low, logged.low[:count]) - beyond, np.maximum(high, logged.high[:count]) + beyond],
        "safe": [signal.safe for signal in problem.inputs.values()],
        "facets": normals,
        "offsets": offsets,
        "facet_rhs": scaled_facets(problem, made.identified)[1],
        "facet_length": np.linalg.norm(normals * (high - low), axis=1),
        "levels": [level for some in levels for level in some],
        "first_level": np.cumsum([0, *map(len, levels)]),
    }


def _transposed(maps: object) -> Tables:
    """Return each array of a dataclass as the table of the same name."""
    return {name: array.T for name, array in vars(maps).items() if isinstance(array, np.ndarray)}


def _backoff_tables(made: Synthesis) -> Tables:
    backoff, count = made.law.backoff, len(made.problem.inputs)
    holding = holding_error(made.identified, len(made.problem.disturbances))
    # The weighted error is scaled so that a forecast as good as holding gives the variance that holding does.
    usual = np.sum(backoff.forecast_weight * np.sqrt(holding), axis=(1, 2))[backoff.limit] ** 2
    return vars(backoff) | {
        "forecast_share": np.divide(backoff.disturbance, usual, out=np.ones(len(usual)), where=usual > 1e-18),
        "factors": backoff.factors.T,
        "holding_error": holding,
        "dither_gain": backoff.dither_gain / made.identified.drives.std[:count],
    }


def _target_tables(made: Synthesis) -> Tables:
    return _transposed(made.law.target) | {
        "steady": made.law.target.steady,
        "priced": any(signal.price is not None for signal in made.problem.inputs.values()),
        "facets": scaled_facets(made.problem, made.identified)[0],
    }


def _row_tables(rows: ChanceRows, sides: int) -> tuple[Tables, dict[str, int]]:
    """Return the tables that fill the chance rows side by side, and their sizes. A band's two sides share theirs."""
    count, states = len(rows.side) // max(sides, 1), len(rows.error_advance) // max(len(set(rows.error_from)), 1)
    means = rows.means.reshape(sides, count, rows.means.shape[1])
    errors = rows.error_rows.reshape(sides, count, rows.error_rows.shape[1])
    maps = np.concatenate([means, errors], axis=2)
    mirrors = [side > 0 and is_multiple(maps[side], maps[side - 1], -1) for side in range(sides)]
    own = [side for side in range(sides) if not mirrors[side]]
    tables = {
        "mirrors": mirrors,
        "rows": means[own].mT.reshape(len(own) * means.shape[2], count),
        "error_rows": [column for side in own for column in errors[side].T[rows.error_from[side] :][:states]],
        "cone_allowance": rows.cone_allowance.reshape(sides, count),
        "error_allowance": rows.error_allowance.reshape(sides, count),
        "leeway": rows.leeway[:: max(count, 1)],
    }
    return tables, {"side_rows": count, "own_sides": len(own), "error_states": states}


def _signal_tables(law: Law, forecasts: int) -> tuple[Tables, dict[str, int]]:
    """Return the tables that give the planned inputs and outputs, and their sizes. See plan/signals.c."""
    (horizon, count, columns), n_theta = law.inputs.shape, len(law.theta.constant)
    mapped = law.program.n_theta if len(law.blocks) else columns
    first_pushes = np.r_[n_theta : n_theta + count, n_theta - forecasts : n_theta : horizon][
        : None if len(law.blocks) else 0
    ]
    responses = np.concatenate([law.inputs, law.outputs], axis=1)[..., first_pushes].cumsum(axis=0)
    tables = {
        "inputs": law.inputs.T[:mapped].reshape(mapped, -1),
        "outputs": law.outputs.T[:mapped].reshape(mapped, -1),
        **dict.fromkeys(("responses", "pulls"), responses.T.reshape(-1, horizon)),
        "block_starts": np.r_[0, law.blocks],
        "far_states": law.far_states,
        "far_outputs": law.far_outputs.T.reshape(len(law.far_states), len(law.leads) * law.outputs.shape[1]),
    }
    sizes = {
        "mapped": mapped,
        "pushes": len(first_pushes),
        "blocks": len(law.blocks),
        "far_states": len(law.far_states),
    }
    return tables, sizes


def _law_tables(law: Law, n: dict[str, int], moves_from: int) -> Tables:
    n_theta, rows, linear_rows, scale = len(law.theta.constant), law.rows, law.linear_rows, law.cost_scale
    first_inputs = law.inputs[0, :, n_theta:]
    maps = {name: table[..., : n["present"]] for name, table in _transposed(law.theta).items()} | _transposed(rows)
    return maps | {
        "gradient": law.gradient.T[n_theta - n["gradient_thetas"] :],
        "linear_rows": linear_rows.normals[: n["tabled_rows"], :n_theta].T,
        "lead_steps": law.leads,
        "output_weight": 2 * scale * law.weights.outputs,
        "pull_weight": 2 * scale * np.r_[law.weights.inputs, law.weights.outputs],
        "price_weight": scale * law.weights.prices,
        "dither": -np.linalg.pinv(first_inputs).T,
        "row_group": rows.group,
        "row_steps": rows.steps,
        "pull_price": [constants.PULL_STEPS / constants.LOOP_PENALTY / scale],
        "most_surcharge": constants.MOST_SURCHARGE,
        "linear_signal": linear_rows.signal,
        "linear_step": linear_rows.step,
        "moves_from": moves_from,
    }
