"""What a first pass over a file learns about all its rows. It is kept on disk, so memory stays flat."""

import sqlite3
from collections.abc import Hashable, Iterable


class Seen(set[int]):
    """Finds repeats in one pass. It keeps hashes, since a million keys would not fit in a small memory."""

    def again(self, key: Hashable) -> bool:
        before = len(self)
        self.add(hash(key))
        return len(self) == before


class Survey:
    def __init__(self, rows: Iterable[tuple[str, str, str]]) -> None:
        """Each row gives its key, its record, and its patient identifier if it has one."""
        # An empty name is a private temporary database, which SQLite deletes even if we crash.
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE rows (key TEXT, record TEXT, patient TEXT)")
        self._db.executemany("INSERT INTO rows VALUES (?, ?, ?)", rows)
        self._db.execute("CREATE INDEX patients ON rows (record, patient) WHERE patient != ''")
        self.repeated = {key for (key,) in self._db.execute("SELECT key FROM rows GROUP BY key HAVING count(*) > 1")}

    def patients(self, record: str) -> set[str]:
        rows = self._db.execute("SELECT patient FROM rows WHERE record = ? AND patient != ''", (record,))
        return {patient for (patient,) in rows}

    def close(self) -> None:
        self._db.close()
