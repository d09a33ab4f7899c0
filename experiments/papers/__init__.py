"""Reproductions of the papers' tables and figures. Run them with `python -m experiments.papers`."""
