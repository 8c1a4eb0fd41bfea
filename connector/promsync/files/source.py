"""A file as a job's source. It is the whole truth: what it no longer holds is retracted."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from promsync.errors import InputError
from promsync.exchange import Batch, chunks
from promsync.files.options import ReadOptions
from promsync.files.responses import open_responses
from promsync.files.text import open_bytes
from promsync.redcap.mapping import Mapping


class FileSource:
    def __init__(self, path: Path, mappings: Sequence[Mapping], options: ReadOptions, source_id: str) -> None:
        self._path, self._mappings, self._options = path, mappings, options
        self.id, self.cursor, self.settings = source_id, "", ""
        self.read_everything = False
        self.private_records = options.patient_field == ""

    def open(self) -> None:
        self.file = open_responses(self._path, self._mappings, self._options)
        self.cursor = _fingerprint(self._path)
        self.settings = _fingerprint(self._options.dictionary) if self._options.dictionary else ""

    def read(self, cursor: str | None, retry: Collection[str]) -> Iterator[Batch]:
        self.read_everything = cursor != self.cursor or bool(retry)
        if self.read_everything:
            yield from map(Batch, chunks(self.file.responses(), 500))
            if _fingerprint(self._path) != self.cursor:
                raise InputError(f"{self._path} changed while it was read; run again once it is written")

    def reread(self, records: Sequence[str]) -> Iterator[Batch]:
        """Unlike a server, a file leaves nothing out by mistake."""
        return iter(())


def _fingerprint(path: Path) -> str:
    digest = hashlib.sha256()
    with open_bytes(path) as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()
