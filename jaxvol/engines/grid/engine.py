"""The engine of finite differences, for early exercise and barriers under at most one variance factor."""

from jax import Array

from jaxvol.engines.grid.claims import grid_cost, grid_prices
from jaxvol.engines.grid.coefficients import beyond_the_grid
from jaxvol.engines.job import Estimate, HasClaim, Job, label, slope_in_time
from jaxvol.errors import InputError
from jaxvol.inputs.contract import Contract
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics


class Grid:
    methods: tuple[str, ...] = ("pde",)
    shares_dates = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if not isinstance(contract, HasClaim):
            return f"There is no PDE for {type(contract).__name__}."
        try:
            model.refuse_inherited("dynamics")
            obstacle = beyond_the_grid(ExtendedDynamics.of(model.dynamics()))
        except InputError as error:
            return str(error)
        return obstacle and f"There is no PDE for {label(model)}, which has {obstacle}."

    def cost(self, job: Job) -> float:
        claim, maturity, dates = job.contract.claim(job.spot)
        return grid_cost(job.model, job.curve, claim, maturity, dates, job.settings.resolution)

    def price(self, job: Job) -> Estimate:
        claim, maturity, dates = job.contract.claim(job.spot)
        return grid_prices(job.model, job.curve, claim, maturity, dates, job.settings.resolution)

    def theta(self, job: Job, first_date: float, first_change: float) -> Array:
        # Both prices need the same resolution, so that their errors cancel.
        settings = job.settings._replace(resolution=job.settings.resolution or 1)
        return slope_in_time(self, job.replace(settings=settings), min(first_date / 100, first_change / 2))
