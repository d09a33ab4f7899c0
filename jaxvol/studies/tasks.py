"""One fit of a study: all that decides its result, and the key under which that is stored."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxvol
from jaxvol.calibration.options import FitOptions
from jaxvol.market.chain import Chain

if TYPE_CHECKING:  # a worker must be able to receive a task before it imports JAX
    from jaxvol.studies.definition import Study
    from jaxvol.studies.protocols import Design

Record = dict[str, Any]
#: Quotes are hashed in single precision, since the last bits of a forward or a vol depend on the processor.
HASH_DTYPE = "<f4"
_P1 = {"high": 1.0, "low": 0.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """One fit of a study. `test_p1` is the probability of regime 1 on the test day, where days are labelled.

    Unless the `structure` is free, the result depends on other days too, which `context` hashes. A task that
    `follows` another takes its `prior` from that one's record, and tasks with a shared structure and the same
    context are solved together.
    """

    label: str
    model: str
    options: FitOptions
    weights: str
    day: str
    chain: Chain
    data_hash: str
    test_day: str | None
    test_chain: Chain | None
    test_data_hash: str | None
    test_p1: float | None
    version: str
    is_float64: bool
    state_chain: Chain | None = None
    state_data_hash: str | None = None
    structure: str | None = None
    context: str | None = None
    hash_dtype: str = HASH_DTYPE
    follows: str | None = None
    prior: dict[str, Any] | None = None
    #: The quotes that a local vol is fitted to, which are more than the `chain` on which every model is scored.
    wider_chain: Chain | None = None
    #: A hash of what else decides the fit, if anything does: a user's own model, escrowed cash, and that chain.
    extra_hash: str | None = None
    #: A user's own class, as a worker needs it.
    model_code: bytes | None = None

    @functools.cached_property
    def inputs(self) -> dict[str, Any]:
        """The task as JSON, with hashes for quotes. A label is left out, since it changes no result."""
        skipped = [
            "label",
            "chain",
            "test_chain",
            "state_chain",
            "wider_chain",
            "follows",
            "prior",
            "model_code",
        ]
        skipped += ["extra_hash"] * (self.extra_hash is None)  # so that other fits keep their stored names
        plain = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in skipped}
        return json.loads(json.dumps(plain | {"options": dataclasses.asdict(self.options)}))

    @functools.cached_property
    def key(self) -> str:
        return short_hash(self.inputs)


def plan(study: "Study", design: "Design") -> list[Task]:
    """The study's tasks, ordered by day so that the fits done so far are a fair guide to the time left."""
    from jaxvol.models.named import NamedModel
    from jaxvol.studies.days import cash_hash, quotes_hash
    from jaxvol.studies.own_models import model_hash

    hash_of = {entry.label: model_hash(entry.model, entry.runs[0]) for entry in study.entries}
    tasks = []
    for day, chain, test_day, test_chain, state_chain in design.splits:
        hashes = quotes_hash(chain), quotes_hash(test_chain) if test_chain else None
        state_hash = quotes_hash(state_chain) if state_chain else None
        cash = [cash_hash(each) if each else None for each in (chain, test_chain)]
        for entry in study.entries:
            is_labelled = entry.label_regimes and "p1" in NamedModel.of(entry.model).parameters
            regime = {"p1": _P1[design.regimes[day]]} if is_labelled else {}
            is_surface = study.filters.for_model(entry.model) is not study.filters
            wider = day.widened(chain) if is_surface else None
            extras = [hash_of[entry.label], wider and quotes_hash(wider), *cash]
            tasks += [
                Task(
                    label=entry.label,
                    model=entry.model,
                    options=dataclasses.replace(options, fixed={**(options.fixed or {}), **regime}),
                    weights=entry.weights,
                    day=day.name,
                    chain=chain,
                    data_hash=hashes[0],
                    test_day=test_day.name if test_day else None,
                    test_chain=test_chain,
                    test_data_hash=hashes[1],
                    test_p1=_P1[design.regimes[test_day]] if is_labelled and test_day else None,
                    version=jaxvol.__version__,
                    is_float64=uses_float64(),
                    state_chain=state_chain,
                    state_data_hash=state_hash,
                    structure=None if entry.structure == "free" else entry.structure,
                    wider_chain=wider,
                    extra_hash=short_hash(extras) if any(extras) else None,
                )
                for options in entry.runs
            ]
    return _linked(tasks)


def _linked(tasks: list[Task]) -> list[Task]:
    """The same tasks, with a `context` set for each one that depends on other days."""
    series: dict[tuple[str, str, int], list[int]] = {}
    for index, task in enumerate(tasks):
        if task.structure:
            series.setdefault((task.label, task.options.optimizer, task.options.seed), []).append(index)
    for indices in series.values():
        # Leave out jaxvol's version, so that a later release can resume from these fits.
        asked = [without_unset(tasks[i].inputs | {"version": None, "extra_hash": None}) for i in indices]
        context = short_hash(asked) if tasks[indices[0]].structure == "shared" else None
        follows = None
        for index, inputs in zip(indices, asked, strict=True):
            tasks[index] = dataclasses.replace(tasks[index], context=context, follows=follows)
            if tasks[index].structure == "prior":
                context, follows = short_hash([context, inputs]), tasks[index].key
    return tasks


def ready(
    missing: Sequence[Task], records: Mapping[str, Record], tasks: Mapping[str, Task]
) -> list[list[Task]]:
    """What can be done now, in groups that must be done together. A shared problem is always solved whole."""
    groups: dict[str | None, list[Task]] = {}
    for task in missing:
        if task.structure == "shared":
            groups.setdefault(task.context, [])
        elif task.follows is None or task.follows in records:
            earlier = task.follows
            while earlier and "fit" not in records[earlier]:  # a day that failed is passed over
                earlier = tasks[earlier].follows
            groups[task.key] = [dataclasses.replace(task, prior=records[earlier]["fit"] if earlier else None)]
    for task in tasks.values():
        if task.structure == "shared" and task.context in groups:
            groups[task.context].append(task)
    return list(groups.values())


def without_unset(value: Any) -> Any:
    """Nested settings less those that are None, so that a release can add one and keep the stored fits."""
    if not isinstance(value, dict):
        return value
    return {key: without_unset(item) for key, item in value.items() if item is not None}


def short_hash(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:24]


def uses_float64() -> bool:
    import jax

    return bool(jax.dtypes.canonicalize_dtype(float) == "float64")


def accident(error: BaseException) -> Record:
    """A failure that the inputs do not explain, such as a lack of memory. The next run tries again."""
    return {"error": f"{type(error).__name__}: {error}", "retry": True}
