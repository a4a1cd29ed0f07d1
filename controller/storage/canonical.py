"""The canonical bytes of a problem. They stay the same when a later release adds a key that it does not use.

Run logs and saved settings name their design by a hash of these bytes, and would be orphaned otherwise.
"""

from typing import Any

import msgspec

from controller.problem.tables import Control, Data, Disturbance, Input, Limit, ModelSettings, Output, Problem

# The keys of format 1, which always count. Any other counts only where it differs from its default.
_FIRST_KEYS: dict[type, str] = {
    Problem: "data inputs outputs disturbances limits model control",
    Data: "file sheet time time_unit period rows",
    Input: "column min max weight target move_weight max_move safe",
    Output: "column setpoint weight min max probability two_sided trip",
    Disturbance: "column",
    Limit: "coefficients min max probability two_sided",
    ModelSettings: "order estimator",
    Control: "horizon probability tightening delta epsilon offset_free adapt_margin budget",
}
_IMPLIED = {"promise": "plan"}  # what format 1 meant by having no such key


def problem_bytes(problem: Problem) -> bytes:
    return msgspec.json.encode(_used(problem), enc_hook=lambda number: number.item())


def _used(value: Any) -> Any:
    if isinstance(value, msgspec.Struct):
        first = _FIRST_KEYS.get(type(value), "").split()
        pairs = ((field, getattr(value, field.name)) for field in msgspec.structs.fields(value))
        return {
            field.name: _used(item)
            for field, item in pairs
            if field.name in first or item not in (field.default, _IMPLIED.get(field.name, field.default))
        }
    if isinstance(value, dict):
        return {key: _used(item) for key, item in value.items()}
    return [_used(item) for item in value] if isinstance(value, tuple) else value
