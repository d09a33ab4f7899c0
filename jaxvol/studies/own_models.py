"""A user's own classes in a study: their names, telling when one has been edited, and sending one to a worker."""

import dataclasses
import functools
import inspect
import pickle
import sys
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.calibration.checks import check_options
from jaxvol.calibration.options import FitOptions
from jaxvol.errors import InputError
from jaxvol.models import entry_points, split_name
from jaxvol.models.base import MODELS, Model
from jaxvol.runtime.compiled import Program
from jaxvol.studies.tasks import Task, short_hash


def name_of(kind: object) -> Any:
    """The name by which a study and its records know a model's class. Anything else is returned as it is."""
    if isinstance(kind, Model):
        raise InputError(
            f"A study fits a model's class, such as {type(kind).__name__}, and not one parameter set."
        )
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        return kind
    if not isinstance(name := getattr(kind, "name", None), str):
        raise InputError(
            f'A study stores fits by their model\'s name. Give {kind.__name__} a line `name = "..."`.'
        )
    if "name" in vars(kind):
        MODELS[name] = (
            kind  # and not a later class of the same name, as a notebook makes when a cell runs again
        )
    return name


def model_hash(name: str, options: FitOptions) -> str | None:
    """A hash of what a user's model computes, so that its stored fits do not outlive an edit. None if built in.

    It hashes computed values, to five digits, and not source code. So a new comment changes nothing, and a
    changed constant in another file does.
    """
    kind = split_name(name)[0]
    if not any(_own_classes(kind)):
        return None
    space = check_options(name, options)[0]
    point = np.linspace(0.35, 0.5, len(space.box.lower))
    values = np.asarray(_sample(None, space.family.core.model(space.box.decode(point))))
    ranges = [
        (key, spec.bounds, spec.shape, spec.is_state) for key, spec in space.family.parameters().items()
    ]
    return short_hash([ranges, [f"{value:z.5f}" for value in values]])


def with_code(tasks: dict[str, Task]) -> dict[str, Task]:
    """The same tasks, each with its model's class if a worker would not have it."""
    codes = {name: _packed(name) for name in {task.model for task in tasks.values()}}
    return {key: dataclasses.replace(task, model_code=codes[task.model]) for key, task in tasks.items()}


def _packed(name: str) -> bytes | None:
    """The model's class with its code, for a worker that cannot import it. None if it is built in or installed."""
    kind = split_name(name)[0]
    if not (classes := [*_own_classes(kind)]) or kind.name in entry_points():
        return None
    import cloudpickle  # which comes with Dask

    known = {*cloudpickle.list_registry_pickle_by_value(), "__main__"}
    modules = [
        sys.modules[each] for each in {own.__module__ for own in classes} - known if each in sys.modules
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(kind)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{kind.__name__} cannot be sent to the workers ({error}). Remove that object from what its methods "
            "read, or offer the model from a package that every worker has."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(code: bytes) -> None:
    """Make the class that `with_code` sent known here by its name."""
    name_of(_loaded(code))


_loaded = functools.lru_cache(maxsize=64)(pickle.loads)


def _own_classes(kind: type[Model] | None) -> Iterator[type]:
    """The user's classes among a model's class, its parents, and the models that it holds or contains."""
    if kind is not None:
        yield from (one for one in inspect.getmro(kind)[:-1] if not one.__module__.startswith("jaxvol."))
        for other in (kind.inner, *kind.model_fields().values()):
            yield from _own_classes(other)


@Program
def _sample(_: None, model: Model) -> Array:
    """A few values that depend on every part of a model."""
    maturity = jnp.array([0.05, 0.5, 2.0])
    if not model.has_transform:
        one = jnp.ones(3)
        return model.formula_call(one, 1 + maturity / 10, maturity, one, one)
    real, imaginary = model.log_lewis(3 / jnp.sqrt(maturity), maturity)
    return jnp.concatenate([real, jnp.sin(imaginary), model.regularisation()])
