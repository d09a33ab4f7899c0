"""Calibration jobs in SQLite. Whatever a method has returned from survives kill -9."""

import contextlib
import datetime
import errno
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxvol.errors import InputError
from jaxvol.files import is_system_failure, locked
from jaxvol.service import limits

FORMAT = 1
_APPLICATION_ID = 0x4A585631
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, state TEXT NOT NULL, model TEXT NOT NULL,
    chain TEXT NOT NULL, submitted TEXT NOT NULL, finished TEXT, error TEXT,
    cancelled INTEGER NOT NULL DEFAULT 0, crashes INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE TABLE parts (id TEXT NOT NULL, kind TEXT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (id, kind));
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_SHOWN = """id, state, model, chain, submitted, finished, error, cancelled, (
    SELECT json_extract(CAST(content AS TEXT), '$.metrics.iv_rmse') FROM parts WHERE id = jobs.id AND kind = 'fit'
) AS iv_rmse"""
_UNFINISHED = "state IN ('queued', 'running')"


class QueueFull(Exception):
    pass


class CalibrationJob(NamedTuple):
    """All that a calibration needs: an uploaded file, and the options of `read_chain` and `calibrate`.

    In place of the latter, `fitting` may hold a fit to refit the state of, under "update".
    """

    model: str
    file_name: str
    content: bytes
    reading: dict[str, Any]
    fitting: dict[str, Any]


class JobStore:
    """One server's jobs. Any thread may call it. Opening it puts interrupted jobs back in the queue."""

    def __init__(self, folder: Path) -> None:
        self._mutex = threading.Lock()
        busy = f"Another server keeps its jobs in {folder}. Stop it, or name another folder with --store."
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(locked(folder / "lock", busy))
                self._db = stack.enter_context(contextlib.closing(_connect(folder / "jobs.sqlite")))
                self._prepare(folder)
            except (OSError, sqlite3.Error) as error:
                if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder)) from error
                if isinstance(error, OSError) and is_system_failure(error):
                    raise
                cause = getattr(error, "strerror", None) or error
                raise InputError(
                    f"Cannot keep jobs in {folder}: {cause}. Name another folder with --store."
                ) from None
            self._connections = stack.pop_all()

    def _prepare(self, folder: Path) -> None:
        owner, version = (
            self._db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
        )
        if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            self._db.executescript(_SCHEMA)
        elif owner != _APPLICATION_ID:
            raise InputError(
                f"{folder / 'jobs.sqlite'} is another program's. Name another folder with --store."
            )
        elif version != FORMAT:
            raise InputError(
                f"The store {folder} has format {version}, and this jaxvol reads format {FORMAT}. "
                "Upgrade jaxvol, or name another folder with --store."
            )
        with self._transaction() as db:
            db.execute("UPDATE jobs SET state = 'queued' WHERE state = 'running'")

    def close(self) -> None:
        with self._mutex:
            self._connections.close()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._mutex, self._db:
            yield self._db

    def check_room(self) -> None:
        with self._transaction() as db:
            _check_room(db)

    def add(self, job: CalibrationJob) -> str:
        job_id = secrets.token_hex(8)
        with self._transaction() as db:
            _check_room(db)
            db.execute(
                "INSERT INTO jobs (id, state, model, chain, submitted) VALUES (?, 'queued', ?, ?, ?)",
                (job_id, job.model, job.file_name, _now()),
            )
            _put(db, job_id, "upload", job.content)
            _put(db, job_id, "options", json.dumps({"reading": job.reading, "fitting": job.fitting}))
        return job_id

    def start_next(self) -> tuple[str, CalibrationJob] | None:
        """Mark the oldest unfinished job as running, and return it."""
        with self._transaction() as db:
            row = db.execute(
                f"SELECT id, model, chain FROM jobs WHERE {_UNFINISHED} ORDER BY number"
            ).fetchone()
            if row is None:
                return None
            db.execute("UPDATE jobs SET state = 'running' WHERE id = ?", (row["id"],))
            upload, options = (_get(db, row["id"], kind) for kind in ("upload", "options"))
        return row["id"], CalibrationJob(row["model"], row["chain"], upload, **json.loads(options))

    def finish(self, job_id: str, *, fit: dict[str, Any] | None = None, error: str | None = None) -> None:
        """Record the outcome, unless the job was cancelled meanwhile."""
        with self._transaction() as db:
            if _end(db, job_id, error) and fit is not None:
                _put(db, job_id, "quotes", json.dumps(fit["quotes"]))
                _put(db, job_id, "fit", json.dumps({key: fit[key] for key in fit if key != "quotes"}))

    def cancel(self, job_id: str) -> None:
        with self._transaction() as db:
            if _end(db, job_id, "The job was cancelled."):
                db.execute("UPDATE jobs SET cancelled = 1 WHERE id = ?", (job_id,))

    def remove(self, job_id: str) -> bool:
        """Forget a job with its fit and report. Returns False, and keeps it, if it has not ended."""
        with self._transaction() as db:
            return _remove(db, "id = ?", job_id) > 0

    def remove_older(self, days: float) -> None:
        """Forget the jobs that ended more than so many days ago."""
        with self._transaction() as db:
            _remove(db, "julianday('now') - julianday(finished) > ?", days)

    def count_crash(self, job_id: str) -> int:
        """How many workers have died on this job, this one included."""
        with self._transaction() as db:
            db.execute("UPDATE jobs SET crashes = crashes + 1 WHERE id = ?", (job_id,))
            return (db.execute("SELECT crashes FROM jobs WHERE id = ?", (job_id,)).fetchone() or [0])[0]

    def find(self, job_id: str) -> dict[str, Any] | None:
        with self._transaction() as db:
            row = db.execute(f"SELECT {_SHOWN} FROM jobs WHERE id = ?", (job_id,)).fetchone()
        return row and _shown(row)

    def newest(self, count: int, skip: int) -> list[dict[str, Any]]:
        with self._transaction() as db:
            rows = db.execute(
                f"SELECT {_SHOWN} FROM jobs ORDER BY number DESC LIMIT ? OFFSET ?", (count, skip)
            )
            return list(map(_shown, rows))

    def part(self, job_id: str, kind: str) -> Any:
        """A finished job's "fit" or "quotes" as JSON, or its "report"; None if it has none."""
        with self._transaction() as db:
            return _get(db, job_id, kind)

    def keep_report(self, job_id: str, page: str) -> None:
        with self._transaction() as db:
            if _get(db, job_id, "fit") is not None:  # it may have been removed meanwhile
                _put(db, job_id, "report", page)


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=10, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    return connection


def _check_room(db: sqlite3.Connection) -> None:
    if db.execute(f"SELECT count(*) FROM jobs WHERE {_UNFINISHED}").fetchone()[0] >= limits.QUEUE:
        raise QueueFull(
            f"The queue is at its limit of {limits.QUEUE} jobs. Wait for one to end, or cancel one."
        )


def _end(db: sqlite3.Connection, job_id: str, error: str | None) -> bool:
    changed = db.execute(
        f"UPDATE jobs SET state = ?, error = ?, finished = ? WHERE id = ? AND {_UNFINISHED}",
        ("done" if error is None else "failed", error, _now(), job_id),
    )
    db.execute("DELETE FROM parts WHERE id = ? AND kind = 'upload'", (job_id,))
    return changed.rowcount > 0


def _remove(db: sqlite3.Connection, condition: str, value: object) -> int:
    ended = f"FROM jobs WHERE NOT {_UNFINISHED} AND {condition}"
    ids = [(row["id"],) for row in db.execute(f"SELECT id {ended}", (value,))]
    for table in ("parts", "jobs"):
        db.executemany(f"DELETE FROM {table} WHERE id = ?", ids)
    return len(ids)


def _put(db: sqlite3.Connection, job_id: str, kind: str, content: bytes | str) -> None:
    db.execute("INSERT OR REPLACE INTO parts VALUES (?, ?, ?)", (job_id, kind, content))


def _get(db: sqlite3.Connection, job_id: str, kind: str) -> Any:
    row = db.execute("SELECT content FROM parts WHERE id = ? AND kind = ?", (job_id, kind)).fetchone()
    return row and row[0]


def _shown(row: sqlite3.Row) -> dict[str, Any]:
    return dict(row) | {"cancelled": bool(row["cancelled"])}


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
