"""Compiles the native solver, if that is still to do. The demo runs it beside the design, as a process of its own."""

import numpy as np

from controller.solve import make_solver
from controller.solve.program import Program

if __name__ == "__main__":
    make_solver("native", Program(np.eye(1), -np.ones(1), np.ones(1), np.zeros((0, 1)), 1, ()))
