"""Running a study: do the fits that its folder lacks, store each as it ends, and write the tables."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Protocol

import jaxvol
from jaxvol.studies.cluster import connect, on_cluster
from jaxvol.studies.days import find_files, read_files
from jaxvol.studies.definition import Study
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
) -> Results:
    """`data` replaces the study's own. With a `scheduler`, the fits run on Dask workers."""
    store = Store(folder, refit)
    files = find_files(study, data, store.holds)
    days = read_files(study, files)
    chosen = design(study, days)
    tasks = plan(study, chosen)

    distinct = {task.key: task for task in tasks}
    records = {key: record for key, task in distinct.items() if (record := store.load(task))}
    missing = [task for key, task in distinct.items() if key not in records]
    description = {"protocol": study.protocol, "filters": study.filters.to_dict(), "data": [*map(str, files)]}
    # Connecting comes first, so that a wrong address leaves the folder as it was.
    with connect(scheduler) if scheduler is not None and missing else nullcontext() as client:
        if aside := store.begin(description, {store.file_name(task) for task in tasks}):
            watcher.tell(
                f"{folder} held the tables of another study, or of other settings. They are now in {aside}."
            )
        watcher.planned(len(records), len(distinct))
        while groups := ready([task for task in missing if task.key not in records], records, distinct):
            for task, record in (
                perform(groups) if client is None else on_cluster(client, groups, watcher.tell)
            ):
                if task.key in records:  # stored before a run was stopped within its shared problem
                    continue
                if records.get(task.follows or "", {}).get("retry"):  # so its prior is not the lasting one
                    record = record | {"retry": True}
                if not record.get("retry"):
                    store.save(task, record)
                records[task.key] = record
                watcher.finished()

    results = tabulate(study, days, chosen, tasks, records, store.file_name)
    if others := [record for record in records.values() if _version(record) != jaxvol.__version__]:
        results.notes.append(
            f"{len(others):,} of these fits were stored by jaxvol {', '.join(sorted(set(map(_version, others))))}, "
            "whose search may have ended elsewhere. Add --refit to fit them again; their files are kept."
        )
    results.write(folder)
    return results


def _version(record: Record) -> str:
    return str(record.get("inputs", {}).get("version", jaxvol.__version__))
