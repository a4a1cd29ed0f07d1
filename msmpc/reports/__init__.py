"""The reports on a design and on a run: figures, text, plots and self-contained HTML pages."""
