"""Contracts, as values that `jaxvol.value` and `fit.value` price."""

from jaxvol.contracts.american import American
from jaxvol.contracts.asian import Asian
from jaxvol.contracts.autocallable import Autocallable
from jaxvol.contracts.barrier import Barrier, Touch
from jaxvol.contracts.cliquet import Cliquet
from jaxvol.contracts.european import Digital, European
from jaxvol.contracts.forward_start import ForwardStart
from jaxvol.contracts.variance_swap import VarianceSwap
from jaxvol.inputs.contract import Contract, term

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Cliquet",
    "Contract",
    "Digital",
    "European",
    "ForwardStart",
    "Touch",
    "VarianceSwap",
    "term",
]
