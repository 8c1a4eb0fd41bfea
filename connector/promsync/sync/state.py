"""The state file: opening it, migrating it, and the key that is kept beside it."""

import base64
import hashlib
import os
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from filelock import FileLock, Timeout

from promsync.errors import InputError

APPLICATION_ID = 0x50524F4D  # "PROM"
# The format version is the number of steps applied. Add a step; never edit one that was released.
MIGRATIONS: list[Sequence[str]] = [
    (
        """CREATE TABLE jobs (
            job TEXT PRIMARY KEY, source TEXT NOT NULL, settings BLOB, cursor TEXT, full_at TEXT,
            known_at_stop INTEGER, key_check BLOB NOT NULL)""",
        """CREATE TABLE responses (
            job TEXT, key TEXT, record TEXT NOT NULL, event TEXT NOT NULL, instance TEXT NOT NULL,
            instrument TEXT NOT NULL, problem TEXT NOT NULL, PRIMARY KEY (job, key)) WITHOUT ROWID""",
        "CREATE INDEX responses_by_record ON responses (job, record)",
        "CREATE INDEX invalid_responses ON responses (job) WHERE problem != ''",
        """CREATE TABLE holdings (
            job TEXT, key TEXT, sink TEXT, digest BLOB, hold TEXT NOT NULL, retry INTEGER NOT NULL,
            isolated INTEGER NOT NULL, PRIMARY KEY (job, key, sink)) WITHOUT ROWID""",
        "CREATE INDEX unsettled_holdings ON holdings (job) WHERE digest IS NULL OR hold != ''",
        """CREATE TABLE runs (
            id INTEGER PRIMARY KEY, job TEXT NOT NULL, started TEXT NOT NULL, finished TEXT,
            outcome TEXT NOT NULL, summary TEXT NOT NULL)""",
    )
]
SEALED = "\x1fsealed:"


class Key:
    """Answers are easy to guess from a plain hash. This key, in a file of its own, prevents that."""

    def __init__(self, secret: bytes) -> None:
        self._hashing = hashlib.blake2b(secret, digest_size=32, person=b"hashing").digest()
        self._cipher = AESSIV(hashlib.blake2b(secret, person=b"sealing").digest())
        # A response's key is exactly one block, so no mode of chaining is needed.
        block = Cipher(algorithms.AES(hashlib.blake2b(secret, digest_size=32, person=b"hiding").digest()), modes.ECB())
        self._encrypt, self._decrypt = block.encryptor().update, block.decryptor().update

    def hide(self, response_key: str) -> str:
        """It is a plain hash of the record id, which could be found again by trying every medical record number."""
        return self._encrypt(bytes.fromhex(response_key)).hex()

    def reveal(self, stored: str) -> str:
        return self._decrypt(bytes.fromhex(stored)).hex()

    def digest(self, content: bytes) -> bytes:
        return hashlib.blake2b(hashlib.sha256(content).digest(), key=self._hashing, digest_size=16).digest()

    def seal(self, record: str) -> str:
        """The same record always gives the same text, so it can still be looked up."""
        return SEALED + base64.b64encode(self._cipher.encrypt(f"#{record}".encode(), None)).decode()

    def unseal(self, stored: str) -> str:
        """Empty if it was sealed with a key that has been lost."""
        if not is_sealed(stored):
            return stored
        try:
            return self._cipher.decrypt(base64.b64decode(stored.removeprefix(SEALED)), None).decode()[1:]
        except InvalidTag:
            return ""


def is_sealed(stored: str) -> bool:
    return stored.startswith(SEALED)


@contextmanager
def job_lock(path: Path, job: str) -> Iterator[None]:
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(f"{path}.{job}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError("another run of this job is under way; this one did nothing") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def open_state(path: Path, *, scratch: bool = False) -> Iterator[tuple[sqlite3.Connection, Key]]:
    """With `scratch`, a private copy that is thrown away, so that nothing on disk changes."""
    with _explained(path):
        key = _key(path.with_name(path.name + ".key"), scratch)
        # Never open it when it exists: closing any handle would drop the locks that SQLite holds in this process.
        with suppress(FileExistsError):
            if not scratch:
                path.touch(0o600, exist_ok=False)
        with closing(sqlite3.connect("" if scratch else path, timeout=60)) as db:
            if scratch and path.exists():
                with closing(sqlite3.connect(path, timeout=60)) as original:
                    original.backup(db)
            _migrate(db, path)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA cache_size = -32000")
            yield db, key


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.OperationalError, PermissionError, FileExistsError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(
            f"the state file {path} cannot be used ({error}); check its folder, rights and free space"
        ) from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"the state file {path} is damaged ({error}); move it away, and the next run rebuilds it"
        ) from None


def _key(path: Path, scratch: bool) -> Key:
    if scratch:
        return Key(path.read_bytes() if path.exists() else secrets.token_bytes(32))
    with FileLock(f"{path}.lock"):  # Two jobs may start at once.
        if not path.exists() or not path.stat().st_size:
            with open(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600), "w") as file:
                file.write(secrets.token_hex(32))
        return Key(path.read_bytes())


def _migrate(db: sqlite3.Connection, path: Path) -> None:
    def version() -> int:
        return int(db.execute("PRAGMA user_version").fetchone()[0])

    ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if ours and version() == len(MIGRATIONS):
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
        if not ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{path} is some other program's database; set `state` to another path")
        if version() > len(MIGRATIONS):
            raise InputError(f"the state file {path} was written by a newer promsync; upgrade this one")
        for statement in (statement for step in MIGRATIONS[version() :] for statement in step):
            db.execute(statement)
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
