"""A folder of NDJSON resources and a CSV of scores, which always shows the source as it is now.

Changes go into a small database in the folder. The files are written from it, and replaced whole.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from hashlib import sha256
from pathlib import Path

import orjson

from promsync.errors import InputError, ServerError
from promsync.exchange import Action, Delivery, Parcel, Receipt
from promsync.fhir.identity import IDENTIFIER_SYSTEM
from promsync.fhir.packing import Origin, Packer
from promsync.fhir.resources import ResourceOptions
from promsync.files.scores_csv import ScoreRows, csv_writer
from promsync.instruments.plan import Plan

STORE = ".promsync-store.sqlite"
SCORES = "scores.csv"
KINDS = ("Observation", "QuestionnaireResponse", "Provenance")
_TABLES = """
    CREATE TABLE IF NOT EXISTS responses (
        key TEXT NOT NULL UNIQUE, instrument TEXT NOT NULL, digest BLOB NOT NULL,
        cells BLOB NOT NULL, resources BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS by_instrument ON responses (instrument);
    CREATE TABLE IF NOT EXISTS files (stale INTEGER NOT NULL);
    INSERT INTO files SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM files);
    PRAGMA user_version = 1;
"""


def _first_line(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.readline(1 << 20)


class FolderSink:
    def __init__(
        self, folder: Path, name: str, origin: Origin, plans: Sequence[Plan], options: ResourceOptions
    ) -> None:
        self.name = f"file:{name}"
        self.folder, self._options = folder, options
        self._instruments = (orjson.dumps([plan.name for plan in plans]).decode(),)
        self._packer = Packer(origin, options, needs_subject=False)
        self._rows = ScoreRows(plans)
        self._db: sqlite3.Connection | None = None

    def open(self) -> None:
        """Refuse to replace someone else's files. The folder is made only when there is something to put in it."""
        if not self.is_new():
            return
        marks = {SCORES: ",".join(self._rows.header[:4])} | {f"{kind}.ndjson": IDENTIFIER_SYSTEM for kind in KINDS}
        for name, mark in marks.items():
            if (start := _first_line(path := self.folder / name)) and mark.encode() not in start:
                raise InputError(f"{path} is not ours, and would be replaced; give the sink a folder of its own")

    def close(self) -> None:
        if self._db:
            self._db.close()

    def is_new(self) -> bool:
        return not (self.folder / STORE).exists()

    def inventory(self) -> Iterator[tuple[str, str]]:
        if not self.is_new():
            with self._store() as db:
                in_job = "instrument IN (SELECT value FROM json_each(?))"
                yield from db.execute(f"SELECT key, instrument FROM responses WHERE {in_job}", self._instruments)

    def prepare(self, deliveries: Sequence[Delivery]) -> list[Parcel]:
        return self._packer.pack(deliveries)

    def write(self, parcels: Sequence[Parcel], dry_run: bool) -> Iterator[Receipt]:
        if dry_run and self.is_new():
            return (Receipt(parcel, "created" if parcel.content else "unchanged") for parcel in parcels)
        with self._store() as db:
            receipts = [Receipt(parcel, self._put(db, parcel, dry_run)) for parcel in parcels]
            if not dry_run and any(receipt.action != "unchanged" for receipt in receipts):
                db.execute("UPDATE files SET stale = 1")
        return iter(receipts)

    def finish(self) -> None:
        with self._store() as db:
            retired = "SELECT DISTINCT instrument FROM responses EXCEPT SELECT value FROM json_each(?)"
            if db.execute(f"DELETE FROM responses WHERE instrument IN ({retired})", self._instruments).rowcount:
                db.execute("UPDATE files SET stale = 1")
            kinds = KINDS if self._options.provenance or (self.folder / "Provenance.ndjson").exists() else KINDS[:2]
            names = [SCORES, *(f"{kind}.ndjson" for kind in kinds)]
            if db.execute("SELECT stale FROM files").fetchone()[0] or not all(
                (self.folder / n).exists() for n in names
            ):
                self._write_files(db, names)
                db.execute("UPDATE files SET stale = 0")

    def _put(self, db: sqlite3.Connection, parcel: Parcel, dry_run: bool) -> Action:
        key, result = parcel.delivery.key, parcel.delivery.result
        held = db.execute("SELECT digest FROM responses WHERE key = ?", (key,)).fetchone()
        if parcel.content is None or result is None:
            if held and not dry_run:
                db.execute("DELETE FROM responses WHERE key = ?", (key,))
            return "retracted" if held else "unchanged"
        digest = sha256(parcel.content).digest()[:16]
        if held == (digest,):
            return "unchanged"
        if not dry_run:
            resources = self._packer.resources(parcel)
            lines = [
                b"".join(orjson.dumps(r) + b"\n" for r in resources if r["resourceType"] == kind) for kind in KINDS
            ]
            cells = {
                name: cell
                for name, cell in zip(self._rows.header, self._rows.row(result.response, result), strict=True)
                if cell
            }
            db.execute(
                """INSERT INTO responses VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
                SET digest = excluded.digest, cells = excluded.cells, resources = excluded.resources""",
                (key, result.plan.name, digest, orjson.dumps(cells), zlib.compress(b"\0".join(lines), 1)),
            )
        return "updated" if held else "created"

    def _write_files(self, db: sqlite3.Connection, names: list[str]) -> None:
        drafts = [self.folder / f".{name}.part" for name in names]
        with ExitStack() as stack:
            table = stack.enter_context(drafts[0].open("w", encoding="utf-8", newline=""))
            files = [stack.enter_context(draft.open("wb")) for draft in drafts[1:]]
            header = self._rows.header[:-1]  # Only scored responses are here, so there is no error column.
            writer = csv_writer(table, header)
            for cells, resources in db.execute("SELECT cells, resources FROM responses ORDER BY rowid"):
                row = orjson.loads(cells)
                writer.writerow([row.get(name, "") for name in header])
                for file, lines in zip(files, zlib.decompress(resources).split(b"\0"), strict=False):
                    file.write(lines)
            for written in (table, *files):
                written.flush()
                os.fsync(written.fileno())
        for draft, name in zip(drafts, names, strict=True):
            draft.replace(self.folder / name)

    @contextmanager
    def _store(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._db is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._db = sqlite3.connect(self.folder / STORE, timeout=60)
                if not self._db.execute("PRAGMA user_version").fetchone()[0]:
                    self._db.executescript(_TABLES)
                self._db.execute("PRAGMA secure_delete = ON")
                self._db.execute("PRAGMA cache_size = -32000")
            with self._db:
                yield self._db
        except (OSError, sqlite3.Error) as error:
            raise ServerError(
                f"the folder {self.folder} cannot be written ({error}); "
                "close its files in other programs, and check its rights and free space"
            ) from None
