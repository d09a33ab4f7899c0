"""What the papers' models with a moving long-run level share."""

from jaxvol.models.base import Model
from jaxvol.models.parameters import NON_NEGATIVE, REAL, THETA, Parameter

V_BAR = Parameter("fixed part of the long-run variance", NON_NEGATIVE, THETA.bounds, powers=(1, 0))
THETA0 = Parameter(
    "moving part of the long-run variance, now", NON_NEGATIVE, THETA.bounds, powers=(1, 0), is_state=True
)
THETA_DRIFT = Parameter("drift of the long-run variance, per year", REAL, (-0.5, 0.5), powers=(1, -1))
THETA_VOL = Parameter("volatility of the long-run variance", NON_NEGATIVE, (1e-4, 1.0), powers=(1, -0.5))
V_NOISE = Parameter("additive noise in the variance", NON_NEGATIVE, (1e-4, 1.0), powers=(1, -0.5))

SUM_OF_LEVELS = "Prices depend on v_bar and theta0 only through their sum."
KNOWN_REGIME = "Today's regime is taken to be regime 1."


class MovingLevelModel(Model):
    """Square-root factors with a Gaussian level. A subclass writes only `dynamics`, as one of `Model` may.

    It differs from `Model` in two ways. Pricers always take its transform to be one that `can_rebound`. And if
    it has a field `formula`, the value "published" selects the papers' shortcut for the regimes' expectation.
    """

    _limits_humps = True
    can_rebound = True

    @property
    def _keeps_time_order(self) -> bool:  # type: ignore[override]
        return getattr(self, "formula", "exact") != "published"
