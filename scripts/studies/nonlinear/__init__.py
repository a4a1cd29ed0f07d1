"""Nonlinear benchmark plants, and nonlinear MPC with their true models as the reference."""
