"""A chain at full accuracy, in blocks of one shape, so that no chain compiles anything new."""

import jax
import numpy as np

from jaxvol.calibration import programs
from jaxvol.calibration.blocks import tile_quotes
from jaxvol.calibration.layout import Layout
from jaxvol.calibration.space import Family


class Repricer:
    def __init__(self, layout: Layout) -> None:
        self.tiles, blocks = tile_quotes(layout)
        self._contracts = [layout.out_of_the_money(rows) for rows in np.split(self.tiles.source, blocks)]
        self._discount, self._dtype = layout.discount, jax.dtypes.canonicalize_dtype(float)

    def prepare(self, family: Family) -> None:
        """Start to load or compile this family's program in the background."""
        programs.exact_prices.prepare(family, np.zeros(len(family.labels()), self._dtype), self._contracts[0])

    def time_values(self, family: Family, values: np.ndarray) -> np.ndarray:
        """Each quote's time value on a forward of 1, or NaN where there is no price."""
        results = [
            programs.exact_prices(family, values.astype(self._dtype), rows) for rows in self._contracts
        ]
        return np.ravel([result.price for result in results])[self.tiles.slot] / self._discount
