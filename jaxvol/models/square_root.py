"""A Heston factor's log transform, under the name that released programs import."""

from jaxvol.models.transforms.square_root import log_factor

__all__ = ["log_factor"]
