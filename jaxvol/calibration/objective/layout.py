"""A chain's quotes as NumPy arrays on a forward of 1, grouped by maturity."""

from typing import NamedTuple

import numpy as np

from jaxvol.calibration.parameters.box import Scales
from jaxvol.errors import InputError
from jaxvol.inputs.curve import escrow
from jaxvol.market.chain import Chain, escrow_at_expiry
from jaxvol.numerics.black import black_implied_vol, black_price, intrinsic_value
from jaxvol.numerics.optimize.least_squares import Numbers


class Layout(NamedTuple):
    """The quotes on a forward of 1. Multiplying a value here by `scale` gives its price.

    `group` is the index of each quote's maturity.

    `maturities` and their total `variances` at the money have an entry for each maturity, and the rest for each quote.

    Under `cash_until` the price still holds riskless `cash` at a maturity, and the model drives only the rest. The
    forward of 1, the strikes and the vols here are then those of the rest, and not the market's.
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
    cash: np.ndarray

    def market_vols(self, vols: Numbers) -> Numbers:
        """The Black vols, on the whole forward, of options that have these vols here."""
        return _same_price(vols, self.maturity, self.strike, 0.0, self.cash) if self.cash.any() else vols

    def own_vols(self, market_vols: Numbers) -> Numbers:
        """The inverse of `market_vols`."""
        if not self.cash.any():
            return market_vols
        return _same_price(market_vols, self.maturity, self.strike, self.cash, 0.0)

    @property
    def vol_slope(self) -> np.ndarray | float:
        """The derivative of each quote's market vol by its vol here."""
        if not self.cash.any():
            return 1.0
        return (self.market_vols(self.iv * (1 + 1e-5)) - self.market_vols(self.iv * (1 - 1e-5))) / (
            2e-5 * self.iv
        )

    @property
    def scales(self) -> Scales:
        variance = self.variances / self.maturities
        return Scales((variance.min(), variance.max()), (self.maturities[0], self.maturities[-1]))


def _same_price(
    vol: Numbers, maturity: np.ndarray, strike: np.ndarray, old: Numbers, new: Numbers
) -> Numbers:
    """Convert a vol between two amounts of cash that are added to both the forward and the strike.

    The result, with `new` added, gives the same price as `vol` does with `old` added.
    """
    time_value = black_price(1 + old, strike + old, maturity, vol, strike >= 1)
    return black_implied_vol(time_value, 1 + new, strike + new, maturity, strike >= 1)


def nearness_to_the_money(maturity: np.ndarray, strike: np.ndarray, vol: Numbers) -> Numbers:
    return 1 / (0.05 + np.log(strike) ** 2 / (vol**2 * maturity)) ** 2


def at_the_money_vols(
    maturity: np.ndarray,
    strike: np.ndarray,
    vol: np.ndarray,
    group: np.ndarray,
    counts: np.ndarray | bool = True,
    of: np.ndarray | None = None,
) -> np.ndarray:
    """Each group's mean vol, weighted toward the money. Given `of`, the same weights average those vols instead."""
    nearness = counts * nearness_to_the_money(maturity, strike, vol)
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
    if (cash := escrow_at_expiry(chain)).any():
        spot = spot - escrow(chain.curve, 0.0, maturity)
        strike, forward = strike - cash, forward - cash
        with np.errstate(all="ignore"):
            iv = _same_price(iv, maturity, strike / forward, cash / forward, 0.0)
        if not (iv > 0).all():
            raise InputError(
                f"Some quotes of {chain.source} need the price to fall below the cash dividends still to come. "
                "Pass them through jaxvol.read_chain, which drops those, or lower cash_until."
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
        cash=cash / forward,
    )
