"""CVXPYgen's generated C as one more peer. It needs a compiler, and from minutes to hours for each case."""

import contextlib
import importlib
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from controller.arrays import Vector
from controller.synthesis.program import Instance
from scripts.bench.peers import Call, StandardForm

_built: dict[StandardForm, Any] = {}


def generated(form: StandardForm, tolerance: float) -> Callable[[Instance], Call]:
    """The solver that QOCOGEN writes for this very problem, called without cvxpy."""
    if form not in _built:
        _built[form] = _build(form, f"generated_{len(_built)}")
    module = _built[form]
    module.set_solver_default_settings()
    module.set_solver_abstol(tolerance)
    module.set_solver_reltol(tolerance)
    updated = module.cpg_updated()
    updated.q = updated.h = True

    def solve(parameters: Any) -> Vector:
        return module.solve(updated, parameters).cpg_prim.x

    def prepare(instance: Instance) -> Call:
        parameters = module.cpg_params()
        parameters.q, parameters.h = (vector.tolist() for vector in form.vectors(instance))
        return partial(solve, parameters)

    return prepare


def _build(form: StandardForm, name: str) -> Any:
    from cvxpygen import cpg

    G, P = form.G.tocsr(), (form.P + form.P.T).toarray() - np.diag(form.P.diagonal())
    x = cp.Variable(form.variables, name="x")
    q, h = (
        cp.Parameter(size, name=key, value=np.ones(size)) for key, size in (("q", form.variables), ("h", G.shape[0]))
    )
    limits = [G[: form.linear] @ x <= h[: form.linear]]
    for head, end in pairwise(np.cumsum([form.linear, *form.cones])):
        limits.append(cp.SOC(h[head] - G[head] @ x, h[head + 1 : end] - G[head + 1 : end] @ x))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P / 2, assume_PSD=True) + q @ x), limits)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
        cpg.generate_code(problem, code_dir=name, solver="QOCOGEN")
        return importlib.import_module(f"{name}.cpg_module")
