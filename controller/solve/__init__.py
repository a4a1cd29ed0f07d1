"""Cone program to plan; one module a solver."""

from controller.solve.program import Program, Solver
from protocol.errors import InputError

SOLVERS = ("native", "ecos", "clarabel", "osqp")


def make_solver(name: str, program: Program) -> Solver:
    """The solver of that name, set up for ``program``. Only its own libraries are imported."""
    if name not in SOLVERS:
        raise InputError(f"there is no solver {name!r}. Choose one of: {', '.join(SOLVERS)}.")
    if name == "osqp" and not program.is_quadratic():
        raise InputError(
            "the solver osqp takes no cones, and this design's tightening needs them. "
            'Choose native, ecos or clarabel, or design with tightening = "nominal".'
        )
    if name == "native":
        from controller.solve.native.solver import NativeSolver

        return NativeSolver(program)
    from controller.solve.conic import ConicSolver

    return ConicSolver(program, name)
