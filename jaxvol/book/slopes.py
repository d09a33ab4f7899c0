"""The derivative of a contract, a book or a user's function by what a fit moves: the start of `fit.quote_risk`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.book.book import Fitted, Part
from jaxvol.book.positions import BookFile, contract_job, refuse_faults
from jaxvol.book.valuation import Wanted, jobs, model_on
from jaxvol.contracts import value as engines
from jaxvol.engines.job import Settings
from jaxvol.engines.slopes import Slopes, fitted_values, pull_back, total
from jaxvol.errors import InputError
from jaxvol.inputs.contract import Contract
from jaxvol.models.base import Model
from jaxvol.models.local_vol import without_leverage

_NO_SLOPE = "has no derivative by the model that can be trusted"


def slopes_of(
    fitted: Fitted, what: Callable[[Model], Any] | Contract | BookFile
) -> Callable[[Model], Slopes]:
    """The derivatives of the whole value, as a function of the model. Any leverage must be fitted to its local vol."""
    if isinstance(what, Contract):
        return lambda model: _of_contract(fitted, what, model)
    if isinstance(what, BookFile):
        return lambda model: _of_book(fitted, what, model)
    if not callable(what):
        raise InputError(
            "value must be a function from a model to a number, such as a price; or a contract, or a book."
        )
    return lambda model: _of_function(what, model)


def _of_function(value: Callable[[Model], Any], model: Model) -> Slopes:
    result, pull = pull_back(value, model)
    if not isinstance(result, Array) or result.shape or not np.isfinite(result):
        raise InputError(
            f"value must give one finite number, but gives {result!r:.80}. Add up a book's prices."
        )
    return total([pull(jnp.ones_like(result))])


def _of_contract(fitted: Fitted, contract: Contract, model: Model) -> Slopes:
    job = contract_job(fitted, contract, Settings()).replace(model=model)
    if not _are_finite(found := engines.slopes(job, np.ones(()), without_leverage(model))):
        raise InputError(f"This contract {_NO_SLOPE}. See whether fit.value gives it a price.")
    return found


def _of_book(fitted: Fitted, book: BookFile, model: Model) -> Slopes:
    read, placed, _ = book.on(fitted)
    status, sizes = placed.book.status, np.ones(len(book)) if read.sizes is None else read.sizes
    batches = [[*jobs(model_on(model, part), placed, part, status, Wanted())] for part in placed.parts]
    refuse_faults(book, status)

    def of_rows(part: Part, own: Any) -> Iterator[Slopes]:
        for rows, job in own:
            found = engines.slopes(job, sizes[rows], None if part.elapsed else without_leverage(model))
            if _are_finite(found):
                yield found
            elif len(rows) == 1:
                raise InputError(
                    f"{book.table.name}, line {book.rows.lines[rows[0]]}, {_NO_SLOPE}. Mend or remove that row."
                )
            else:  # halving finds the row at fault
                for half in np.array_split(rows, 2):
                    yield from of_rows(
                        part, jobs(job.model, placed, part._replace(rows=half), status, Wanted())
                    )

    def of_part(part: Part, own: Any) -> Slopes:
        found = total(of_rows(part, own))
        if not part.elapsed:
            return found
        later, pull = pull_back(lambda model: fitted_values(model_on(model, part)), model)
        return pull({name: found.get(name, 0.0) + np.zeros(np.shape(x)) for name, x in later.items()})

    return total(map(of_part, placed.parts, batches))


def _are_finite(slopes: Slopes) -> bool:
    return all(np.isfinite(x).all() for x in slopes.values())
