"""What each sink holds for one job: keyed hashes and reasons, never answers."""

import sqlite3
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import orjson

from promsync.exchange import Delivery, chunks
from promsync.scoring.values import Response
from promsync.sync.state import SEALED, Key

NOTHING = b""
_IN_LIST = "(SELECT value FROM json_each(?))"


class Holding(NamedTuple):
    digest: bytes | None
    """`NOTHING` if the sink holds nothing. None while a write is under way, when it might hold anything."""
    hold: str
    retry: bool = False
    """The hold may pass with no edit at the source, so each run tries again."""
    isolated: bool = False
    """The sink refused this one and has taken others since, so the fault is not the sink's."""


EMPTY = Holding(NOTHING, "")


@dataclass(frozen=True)
class Position:
    source: str | None = None
    settings: bytes | None = None
    cursor: str | None = None
    full_at: str | None = None
    known_at_stop: int | None = None
    """How many records there were when a run last refused to retract. New ones must not dilute the loss."""


def _listed(values: Iterable[str]) -> str:
    return orjson.dumps(list(values)).decode()


class Ledger:
    """For one run: it also keeps track of what that run has seen."""

    def __init__(self, db: sqlite3.Connection, key: Key, job: str, instruments: Collection[str]) -> None:
        self._db, self.key, self._job = db, key, job
        # What an instrument wrote before it left the job stays as it is.
        self._instruments = _listed(["", *instruments])
        db.execute("CREATE TEMP TABLE seen (key TEXT PRIMARY KEY) WITHOUT ROWID")
        db.execute("CREATE TEMP TABLE reread (record TEXT PRIMARY KEY) WITHOUT ROWID")
        db.execute("INSERT INTO reread VALUES ('')")  # Found in a sink, and never at the source.
        if db.execute("SELECT 1 FROM jobs WHERE job = ? AND key_check != ?", (job, key.digest(b""))).fetchone():
            # The key was lost, and without it these rows say nothing.
            db.execute("UPDATE jobs SET settings = NULL, key_check = ? WHERE job = ?", (key.digest(b""), job))
            for table in ("holdings", "responses"):
                db.execute(f"DELETE FROM {table} WHERE job = ?", (job,))
        db.commit()
        self.all_private = False
        sealed = "SELECT 1 FROM responses WHERE job = ? AND record BETWEEN ? AND ?"
        self._some_private = bool(db.execute(sealed, (job, SEALED, SEALED + "~")).fetchone())

    def is_private(self, response: Response) -> bool:
        """Is the record id a medical record number? With none to compare it with, the job's other records tell."""
        return self.all_private or response.record_shows_patient or (self._some_private and not response.patient_id)

    def position(self) -> Position:
        row = self._db.execute(
            "SELECT source, settings, cursor, full_at, known_at_stop FROM jobs WHERE job = ?", (self._job,)
        )
        return Position(*(row.fetchone() or ()))

    def begin_full(self, source: str, sinks: Sequence[str]) -> None:
        """Forget the settings, so that every run is a full one until one of them succeeds."""
        with self._db as db:
            db.execute(
                "INSERT INTO jobs (job, source, key_check) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET settings = NULL",
                (self._job, source, self.key.digest(b"")),
            )
            db.execute(f"DELETE FROM holdings WHERE job = ? AND sink NOT IN {_IN_LIST}", (self._job, _listed(sinks)))
            retired = f"SELECT key FROM responses WHERE job = ? AND instrument NOT IN {_IN_LIST}"
            for table in ("holdings", "responses"):
                db.execute(
                    f"DELETE FROM {table} WHERE job = ? AND key IN ({retired})",
                    (self._job, self._job, self._instruments),
                )

    def advance(self, settings: bytes, cursor: str, full_at: datetime | None) -> None:
        with self._db as db:
            db.execute(
                "UPDATE jobs SET settings = ?, cursor = ?, full_at = coalesce(?, full_at), "
                "known_at_stop = NULL WHERE job = ?",
                (settings, cursor, full_at and full_at.isoformat(), self._job),
            )

    def stop_at(self, known: int) -> None:
        with self._db as db:
            db.execute("UPDATE jobs SET known_at_stop = ? WHERE job = ?", (known, self._job))

    def adopt(self, sink: str, found: Iterable[tuple[str, str]]) -> None:
        """Take on what a sink holds and the ledger does not know of."""
        for chunk in chunks(((self.key.hide(key), instrument) for key, instrument in found), 500):
            with self._db as db:
                db.executemany(
                    "INSERT OR IGNORE INTO responses VALUES (?, ?, '', '', '', ?, '')",
                    [(self._job, *row) for row in chunk],
                )
                db.executemany(
                    "INSERT INTO holdings VALUES (?, ?, ?, NULL, '', 0, 0) ON CONFLICT DO UPDATE SET digest = NULL "
                    "WHERE digest = x''",
                    [(self._job, key, sink) for key, _ in chunk],
                )

    def count_records(self) -> int:
        query = "SELECT count(DISTINCT nullif(record, '')) + total(record = '') FROM responses WHERE job = ?"
        return int(self._db.execute(query, (self._job,)).fetchone()[0])

    def records_to_retry(self) -> list[str]:
        # The first test looks redundant, but SQLite uses a partial index only when its condition is repeated.
        rows = self._db.execute(
            """SELECT DISTINCT record FROM holdings INDEXED BY unsettled_holdings CROSS JOIN responses USING (job, key)
            WHERE job = ? AND (digest IS NULL OR hold != '') AND (digest IS NULL OR retry)""",
            (self._job,),
        )
        return [record for (stored,) in rows if (record := self.key.unseal(stored))]

    def note(self, deliveries: Sequence[Delivery], records: Sequence[str]) -> None:
        self._some_private |= any(d.response and d.response.record_shows_patient for d in deliveries)
        rows = []
        for delivery in deliveries:
            if response := delivery.response:
                record = self.key.seal(response.record) if self.is_private(response) else response.record
                rows.append(
                    (
                        self._job,
                        self.key.hide(delivery.key),
                        record,
                        response.event,
                        response.instance,
                        delivery.instrument,
                        response.problem,
                    )
                )
        with self._db as db:
            db.executemany("INSERT OR REPLACE INTO responses VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            db.executemany("INSERT OR IGNORE INTO seen VALUES (?)", [(row[1],) for row in rows])
            db.executemany(
                "INSERT OR IGNORE INTO reread VALUES (?)",
                [(form,) for r in records for form in self._forms(r)],
            )

    def _forms(self, record: str) -> list[str]:
        return [self.key.seal(record), *([] if self.all_private else [record])]

    def seen(self, keys: Iterable[str]) -> set[str]:
        rows = self._db.execute(f"SELECT key FROM seen WHERE key IN {_IN_LIST}", (self._hidden(keys),))
        return {self.key.reveal(key) for (key,) in rows}

    def _hidden(self, keys: Iterable[str]) -> str:
        return _listed(map(self.key.hide, keys))

    def unseen(self, everything: bool) -> list[tuple[str, str, str]]:
        """Key, record and instrument of each response that this run should have met, and did not."""
        tables = (
            "responses" if everything else "reread CROSS JOIN responses INDEXED BY responses_by_record USING (record)"
        )
        rows = self._db.execute(
            f"SELECT key, record, instrument FROM {tables} WHERE job = ? AND key NOT IN seen", (self._job,)
        )
        return [(self.key.reveal(key), self.key.unseal(record), instrument) for key, record, instrument in rows]

    def holdings(self, sink: str, keys: Iterable[str]) -> dict[str, Holding]:
        rows = self._db.execute(
            f"SELECT key, digest, hold, retry, isolated FROM holdings WHERE job = ? AND key IN {_IN_LIST} AND sink = ?",
            (self._job, self._hidden(keys), sink),
        )
        return {self.key.reveal(key): Holding(digest, hold, *map(bool, flags)) for key, digest, hold, *flags in rows}

    def isolate_refusals(self, sink: str) -> None:
        with self._db as db:
            db.execute(
                """UPDATE holdings INDEXED BY unsettled_holdings SET isolated = 1
                WHERE job = ? AND sink = ? AND (digest IS NULL OR hold != '') AND digest IS NULL AND hold != '' """,
                (self._job, sink),
            )

    def record(self, sink: str, holdings: dict[str, Holding]) -> None:
        holdings = {self.key.hide(key): holding for key, holding in holdings.items()}
        with self._db as db:
            rows = [(self._job, key, sink, *holding) for key, holding in holdings.items() if holding != EMPTY]
            db.executemany("INSERT OR REPLACE INTO holdings VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            gone = [(self._job, key, sink) for key, holding in holdings.items() if holding == EMPTY]
            db.executemany("DELETE FROM holdings WHERE job = ? AND key = ? AND sink = ?", gone)

    def tidy(self, keys: Iterable[str], *, vanished: bool = False) -> None:
        """Forget responses that no sink holds and that nobody needs to look at."""
        arguments = (self._job, self._hidden(keys))
        with self._db as db:
            if vanished:
                db.execute(f"UPDATE responses SET problem = '' WHERE job = ? AND key IN {_IN_LIST}", arguments)
            db.execute(
                f"""DELETE FROM responses WHERE job = ? AND key IN {_IN_LIST} AND problem = ''
                AND NOT EXISTS (SELECT 1 FROM holdings WHERE job = responses.job AND key = responses.key)""",
                arguments,
            )
