"""Random plants under random set-points, loads, bounds, limits and previews, beside an MPC that knows the truth."""
