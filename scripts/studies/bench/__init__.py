"""The benchmarks behind docs/reference/results.md. Each figure is a ratio to a baseline timed in the same run."""
