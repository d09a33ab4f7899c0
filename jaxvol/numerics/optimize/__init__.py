"""Batched global search and local refinement in the unit box. Knows no finance."""
