"""He and Lin's semi-Monte Carlo check, under the name that released programs import."""

from jaxvol.papers.semi_monte_carlo import option_price, variance_strike, volatility_strike

__all__ = ["option_price", "variance_strike", "volatility_strike"]
