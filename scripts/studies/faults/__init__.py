"""Seeded campaigns of faults, and of healthy runs in which nothing may trip."""
