"""How much work a request for prices is, and its division into pieces that each take a moment."""

import numpy as np

from jaxvol.contracts import American
from jaxvol.contracts.value import GRID
from jaxvol.errors import InputError
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import Contracts
from jaxvol.models.base import Model
from jaxvol.models.local_vol import SurfaceModel
from jaxvol.service import limits

_STRIKES = 128  # that share one evaluation of a maturity's transform
_GREEKS_COST = 10  # in prices
_GRID_COST, _SIMULATION_COST = 200, 3000  # of one American solve, in about milliseconds of a CPU


def _cost(model: Model, method: str) -> float:
    """Of one transform, in about milliseconds of a CPU. Regimes need a matrix equation, and some models a PDE."""
    is_solved = model.is_costly() or "switch_rates" in model.parameters()
    return (1.0 if is_solved else 0.01) * (1 if method == "lewis" else 25)


def pieces(model: Model, method: str, maturity: np.ndarray, with_greeks: bool = False) -> list[np.ndarray]:
    """The positions of the contracts in each piece. There is one piece if the request is small."""
    order = np.argsort(maturity, kind="stable")
    _, first, group = np.unique(maturity[order], return_index=True, return_inverse=True)
    if model.is_costly() and len(first) > limits.COSTLY_MATURITIES:
        raise InputError(
            f"The {model.name} model takes at most {limits.COSTLY_MATURITIES} distinct maturities in a request. "
            "Split it."
        )
    starts = np.flatnonzero((np.arange(len(order)) - first[group]) % _STRIKES == 0)
    cost = _cost(model, method) * (_GREEKS_COST if with_greeks else 1)
    if len(starts) * cost > limits.WORK:
        faster = "" if method == "lewis" else ", or use the method lewis"
        raise InputError(
            f"This is over the limit of work in one request: {model.name} by {method} takes at most "
            f"{int(limits.WORK / cost):,} maturities, counting each once for every {_STRIKES} of its contracts. "
            f"Split it{faster}."
        )
    step = 4 ** int(np.log(limits.PIECE / cost) / np.log(4))  # compiled shapes come in powers of four
    return np.split(order, starts[step::step])


def american_pieces(
    model: Model, contracts: Contracts, is_american: np.ndarray, curve: Curve | None
) -> list[np.ndarray]:
    """The positions of the American contracts in each piece. Those of one maturity and market share a piece if
    they share a grid. Otherwise each has a piece of its own."""
    rows, is_solved = np.flatnonzero(is_american), GRID.refusal(model, American(strike=1, maturity=1)) is None
    if is_solved and not isinstance(model, SurfaceModel) and (curve is None or curve.dividends is None):
        group = np.unique(np.stack(contracts[2:5], 1)[rows], axis=0, return_inverse=True)[1].ravel()
    else:
        group = np.arange(len(rows))
    most = limits.WORK // (_GRID_COST if is_solved else _SIMULATION_COST)
    if group.max() >= most:
        raise InputError(
            f"This is over the limit of work in one request: its American options take {group.max() + 1:,} "
            f"separate solves, and {model.name} allows {most}. Split it."
        )
    return [rows[group == index] for index in range(group.max() + 1)]
