"""Many different chains from one."""

import dataclasses

import numpy as np

import jaxvol
from jaxvol.numerics.black import black_price


def variations(chain: jaxvol.Chain, count: int) -> list[jaxvol.Chain]:
    """Synthetic chains, each with its own level, tilt and noise in the vols, and its own nine tenths of the quotes."""
    rng, chains = np.random.default_rng(0), []
    for _ in range(count):
        quotes = chain.quotes[rng.random(len(chain)) < 0.9].reset_index(drop=True)
        strike, maturity, forward = (quotes[name].to_numpy() for name in ("strike", "maturity", "forward"))
        vol = quotes["iv"].to_numpy() * rng.uniform(0.85, 1.2) * maturity ** rng.normal(0, 0.015)
        vol += 3e-4 * rng.standard_normal(len(vol))
        price = quotes["discount"] * black_price(
            forward, strike, maturity, vol, (quotes["type"] == "call").to_numpy()
        )
        chains.append(
            dataclasses.replace(chain, quotes=quotes.assign(iv=vol, price=price, bid=np.nan, ask=np.nan))
        )
    return chains
