"""Running a study: do the fits that its folder lacks, store each as it ends, and write the tables."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

import jaxvol
from jaxvol.studies.cluster import connect, on_cluster
from jaxvol.studies.days import find_files, read_files
from jaxvol.studies.definition import Study
from jaxvol.studies.own_models import with_code
from jaxvol.studies.protocols import design
from jaxvol.studies.store import Store
from jaxvol.studies.tables import Results, tabulate
from jaxvol.studies.tasks import Record, plan, ready
from jaxvol.studies.work import perform


class Watcher(Protocol):
    """Is told how many fits there are, when each ends, and what the run is waiting for."""

    def planned(self, stored: int, total: int) -> None: ...
    def finished(self) -> None: ...
    def tell(self, message: str) -> None: ...


def run_study(
    study: Study,
    folder: Path,
    watcher: Watcher,
    *,
    data: Sequence[str] = (),
    scheduler: str | None = None,
    refit: bool = False,
    report: Callable[[Results], None] = lambda results: None,
) -> Results:
    """Run a study, or resume it. `data` replaces the study's own. With a `scheduler`, the fits run on Dask
    workers.

    `report` is called while the folder is still locked, so that it can write there too.
    """
    store = Store(folder, refit)
    files = find_files(study, data, store.holds)
    days = read_files(study, files)
    chosen = design(study, days)
    tasks = plan(study, chosen)

    distinct = {task.key: task for task in tasks}
    records = store.load(list(distinct.values()))
    description = {"protocol": study.protocol, "filters": study.filters.to_dict(), "data": [*map(str, files)]}
    with ExitStack() as stack:
        # Connecting comes first, so that a wrong address leaves the folder as it was.
        is_remote = scheduler is not None and len(records) < len(distinct)
        client = stack.enter_context(connect(scheduler or "", watcher.tell)) if is_remote else None
        if client is not None:
            distinct = with_code(distinct)
        if aside := stack.enter_context(store.claimed(description, set(map(store.file_name, tasks)))):
            watcher.tell(
                f"{folder} held the tables of another study, or of other settings. They are now in {aside}."
            )
        watcher.planned(len(records), len(distinct))
        while groups := ready(
            [task for key, task in distinct.items() if key not in records], records, distinct
        ):
            for task, record in perform(groups) if client is None else on_cluster(client, groups):
                if task.key in records:  # stored before a run was stopped within its shared problem
                    continue
                # Its prior will change when the day before is retried.
                if records.get(task.follows or "", {}).get("retry"):
                    record = record | {"retry": True}
                if not record.get("retry"):
                    store.save(task, record)
                records[task.key] = record
                watcher.finished()

        results = tabulate(study, days, chosen, tasks, records, store.file_name)
        results.notes.extend(_version_notes(records.values()))
        results.write(folder)
        report(results)
    return results


def _version_notes(records: Iterable[Record]) -> list[str]:
    others = [version for version in map(_version, records) if version != jaxvol.__version__]
    note = (
        f"{len(others):,} of these fits were stored by jaxvol {', '.join(sorted(set(others)))}, "
        "whose search may have ended elsewhere. Add --refit to fit them again; their files are kept."
    )
    return [note] if others else []


def _version(record: Record) -> str:
    return str(record.get("inputs", {}).get("version", jaxvol.__version__))
