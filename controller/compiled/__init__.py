"""Kernels that Numba compiles once, and that later starts run as plain machine code without importing Numba.

A kernel takes a *workspace*, a named tuple of all the memory that it touches, and a flag. ``memory`` lays a workspace
out, ``lanes`` has the vector operations, ``entry`` compiles, and ``machine_code`` keeps and calls the result.
"""
