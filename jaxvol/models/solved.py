"""What the models whose exact transform is a PDE solution have in common."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.base import Model
from jaxvol.models.transforms.pde import FitScheme, Scheme
from jaxvol.models.transforms.solver_error import price_gap
from jaxvol.models.transforms.variance_grid import Grids, typical_variance

_SIZES = (40, 60, 80)


@functools.cache
def pricing_scheme() -> Scheme:
    return Scheme.of(Grids.of(_SIZES, 8), cutoff=14.0, degree=16, half_angle=55.0)


@functools.cache
def _checking_scheme() -> Scheme:
    """A second scheme, to estimate the error of the first.

    It has coarser grids over a wider range, and other poles, so that the two share no kind of error. Its
    error is several times that of pricing, so the gap between the two errs on the high side.
    """
    return Scheme.of(Grids.of((34, 51, 68), 8, rows=sum(_SIZES)), cutoff=18.0, degree=16, half_angle=62.0)


@functools.cache
def _coarse_scheme(size: int, cutoff: float) -> Scheme:
    return FitScheme.of(Grids.of((size, 2 * size), 4), cutoff, degree=6, half_angle=30.0)


@functools.cache
def _finer_scheme(size: int, cutoff: float) -> Scheme:
    return FitScheme.of(Grids.of((size, 3 * size // 2, 2 * size), 6), cutoff + 2, degree=8, half_angle=35.0)


def _in_working_precision(scheme: Scheme) -> Scheme:
    """JAX remembers the type that it gave an array, so a cached one cannot serve float64 and then float32."""
    return jax.tree.map(lambda x: np.asarray(x, jnp.result_type(x)), scheme)


class SolvedModel(Model):
    """A model whose "exact" formula comes from `pde`."""

    #: Nodes of the coarser grid, and the tail cutoff, of the scheme on which a fit searches.
    coarse_grid: ClassVar[tuple[int, float]]

    def solve(self, u: Array, maturity: Array, scheme: Scheme) -> Array:
        """The exact `log_cf`, to the accuracy of `scheme`."""
        raise NotImplementedError

    def published_log_cf(self, u: Array, maturity: Array) -> Array:
        """`log_cf` under any other formula."""
        raise NotImplementedError

    def log_cf(self, u: Array, maturity: Array) -> Array:
        if self._is_exact:
            return _solve(self, u, maturity, _in_working_precision(pricing_scheme()))
        return self.published_log_cf(u, maturity)

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return self._for_a_fit(w, maturity, _coarse_scheme(*self.coarse_grid))

    def _finer_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        return self._for_a_fit(w, maturity, _finer_scheme(*self.coarse_grid))

    def _slope_error(self) -> float:
        return 1e-5 if self._is_exact else 0.0

    def _for_a_fit(self, w: Array, maturity: Array, scheme: Scheme) -> tuple[Array, Array]:
        if not self._is_exact:
            return self.log_lewis(w, maturity)
        exponent = _solve(self, w - 0.5j, maturity, _in_working_precision(scheme))
        return exponent.real, exponent.imag

    def transform_error(self, maturity: Array) -> Array:
        """The most that the gap between two schemes' transforms can move Lewis's integral."""
        if not self._is_exact:
            return super().transform_error(maturity)
        variance = maturity * sum(typical_variance(factor, maturity) for factor in self.dynamics().factors)
        schemes = jax.tree.map(lambda *parts: np.stack(parts), pricing_scheme(), _checking_scheme())
        gap = price_gap(lambda u: lax.map(functools.partial(_solve, self, u, maturity), schemes), variance)
        return 2 * gap  # on grids too coarse to converge, both schemes err alike

    @property
    def _is_exact(self) -> bool:
        return vars(self)["formula"] == "exact"


@jax.jit  # as a whole, since the solver is hundreds of small operations
def _solve(model: SolvedModel, u: Array, maturity: Array, scheme: Scheme) -> Array:
    dtype = jnp.result_type(u, maturity, 1j)
    real = jnp.finfo(dtype).dtype
    model, maturity, scheme = jax.tree.map(
        lambda x: x.astype(dtype if jnp.iscomplexobj(x) else real), (model, maturity, scheme)
    )
    return model.solve(u.astype(dtype), maturity, scheme)
