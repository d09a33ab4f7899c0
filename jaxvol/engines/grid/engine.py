"""The engine of finite differences, for early exercise and barriers under at most one variance factor."""

from jax import Array

from jaxvol.engines.grid.claims import grid_cost, grid_prices
from jaxvol.engines.grid.coefficients import beyond_the_grid
from jaxvol.engines.job import Estimate, HasClaim, Job, label, slopes_in_time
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
        return grid_cost(job)

    def price(self, job: Job) -> Estimate:
        return grid_prices(job)

    def theta(self, job: Job, first_date: float, first_change: float) -> Array:
        # Both prices need the same resolution, so that their errors cancel.
        settings = job.settings._replace(resolution=job.settings.resolution or 1)
        job = job.replace(settings=settings, needs_delta=False)
        return slopes_in_time(self, job, min(first_date / 100, first_change / 2))[0]
