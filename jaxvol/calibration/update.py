"""Moved to single.py."""

from jaxvol.calibration.single import update_state

__all__ = ["update_state"]
