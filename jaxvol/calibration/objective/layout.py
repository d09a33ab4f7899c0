"""A chain's quotes as NumPy arrays on a forward of 1, grouped by maturity."""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.parameters.box import Scales
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.numerics.black import intrinsic_value


class Layout(NamedTuple):
    """Multiplying a value here by `scale` gives its price. `group` is the index of each quote's maturity.

    `maturities` and their total `variances` at the money have an entry for each maturity, and the rest for each quote.
    """

    strike: np.ndarray
    maturity: np.ndarray
    is_call: np.ndarray
    iv: np.ndarray
    spot: np.ndarray
    discount: np.ndarray
    scale: np.ndarray
    intrinsic: np.ndarray
    group: np.ndarray
    maturities: np.ndarray
    variances: np.ndarray

    @property
    def scales(self) -> Scales:
        variance = self.variances / self.maturities
        return Scales((variance.min(), variance.max()), (self.maturities[0], self.maturities[-1]))


def at_the_money_vols(
    maturity: np.ndarray,
    strike: np.ndarray,
    vol: np.ndarray,
    group: np.ndarray,
    counts: np.ndarray | bool = True,
    of: np.ndarray | None = None,
) -> np.ndarray:
    """Each group's mean vol, weighted toward the money. Given `of`, the same weights average those vols instead."""
    nearness = counts / (0.05 + np.log(strike) ** 2 / (vol**2 * maturity)) ** 2
    return np.bincount(group, nearness * (vol if of is None else of)) / np.bincount(group, nearness)


def as_chain(chain: object) -> Chain:
    if not isinstance(chain, Chain):
        raise InputError(f"Pass a chain, as from jaxvol.read_chain(...), not a {type(chain).__name__}.")
    return chain


def lay_out(chain: Chain) -> Layout:
    chain, names = as_chain(chain), ("spot", "strike", "maturity", "forward", "discount", "iv")
    spot, strike, maturity, forward, discount, iv = (chain.quotes[name].to_numpy(float) for name in names)
    for name, values in zip(names, (spot, strike, maturity, forward, discount, iv), strict=True):
        if not (len(values) and 0 < values.min() <= values.max() < np.inf):
            raise InputError(
                f"Each quote of {chain.source} needs a finite {name} above 0, and there must be at least one. "
                "Pass edited quotes through jaxvol.read_chain, which drops those that cannot be used."
            )
    strike, is_call = strike / forward, np.asarray(chain.quotes["type"].array) == "call"
    maturities = np.unique(maturity)
    group = np.searchsorted(maturities, maturity)
    vol = at_the_money_vols(maturity, strike, iv, group)
    return Layout(
        strike=strike,
        maturity=maturity,
        is_call=is_call,
        iv=iv,
        spot=spot / forward,
        discount=discount,
        scale=forward * discount,
        intrinsic=intrinsic_value(1.0, strike, is_call),
        group=group,
        maturities=maturities,
        variances=vol**2 * maturities,
    )
