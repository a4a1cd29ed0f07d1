"""What users read about a design or a run: summaries, and self-contained HTML pages."""
