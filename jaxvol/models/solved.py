"""What the models whose exact transform is a PDE solution have in common."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models import pde
from jaxvol.models.base import Model
from jaxvol.models.pde import Scheme
from jaxvol.models.variance_grid import typical_variance


class SolvedModel(Model):
    """A model whose "exact" formula comes from `pde`, at one of three resolutions."""

    #: For searching, for pricing, and for measuring the error of pricing.
    rough_scheme = Scheme(sizes=(8, 16), points=4, reach=4.0, degree=6, half_angle=30.0)
    scheme = Scheme(sizes=(32, 48, 64), points=8, reach=12.0, degree=16, half_angle=55.0)
    check_scheme = Scheme(sizes=(56, 84, 112), points=8, reach=18.0, degree=20, half_angle=65.0)

    def solve(self, u: Array, maturity: Array, scheme: Scheme) -> Array:
        """The exact `log_cf`, to the accuracy of `scheme`."""
        raise NotImplementedError

    def published_log_cf(self, u: Array, maturity: Array) -> Array:
        """`log_cf` under any other formula."""
        raise NotImplementedError

    def log_cf(self, u: Array, maturity: Array) -> Array:
        if self._is_exact:
            return _solve(self, u, maturity, self.scheme)
        return self.published_log_cf(u, maturity)

    def rough_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        if not self._is_exact:
            return self.log_lewis(w, maturity)
        exponent = _solve(self, w - 0.5j, maturity, self.rough_scheme)
        return exponent.real, exponent.imag

    def transform_error(self, maturity: Array) -> Array:
        if not self._is_exact:
            return super().transform_error(maturity)

        def difference(u: Array, maturity: Array) -> Array:
            return self.cf(u, maturity) - jnp.exp(_solve(self, u, maturity, self.check_scheme))

        model_variance = sum(typical_variance(factor, maturity) for factor in self.dynamics().factors)
        return pde.price_error(difference, model_variance * maturity, maturity)

    @property
    def _is_exact(self) -> bool:
        return vars(self)["formula"] == "exact"


@functools.partial(jax.jit, static_argnames="scheme")
def _solve(model: SolvedModel, u: Array, maturity: Array, scheme: Scheme) -> Array:
    """Compiled as a whole, since the solver is hundreds of small operations."""
    return model.solve(u, maturity, scheme)
