"""What a model's `dynamics` method returns, under the name that released programs import."""

from jaxvol.transforms.dynamics import Dynamics, Factor, Jumps, Regimes
from jaxvol.transforms.piecewise import Piecewise

__all__ = ["Dynamics", "Factor", "Jumps", "Piecewise", "Regimes"]
