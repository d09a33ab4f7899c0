"""Moved to request.py."""

from jaxvol.calibration.request import Earlier, earlier_model

__all__ = ["Earlier", "earlier_model"]
