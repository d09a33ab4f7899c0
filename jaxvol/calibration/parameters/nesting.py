"""Moved to parameters/family.py."""

from jaxvol.calibration.parameters.family import lineage

__all__ = ["lineage"]
