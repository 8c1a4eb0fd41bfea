"""Open a file as text, however it was encoded or packed. Every file that users give us comes through here."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from promsync.errors import InputError
from promsync.files import limits
from promsync.files.encoding import code_page, marked_encoding

log = logging.getLogger(__name__)
_FOREIGN_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV, with no password",
    b"%PDF": "a PDF; export the data as CSV or JSON",
    b"PK\x03\x04": "a ZIP archive; unpack it first",
}


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or cut-off gzip file; fetch it again") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path") from None


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    certain: bool
    """False if letters beyond ASCII may be misread."""
    size: int
    longest_line: int

    @contextmanager
    def open(self) -> Iterator[io.TextIOWrapper]:
        with open_bytes(self.path) as raw:
            # Any line end reads as \n.
            text = io.TextIOWrapper(raw, self.encoding, errors="strict" if self.certain else "replace")
            try:
                yield text
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {self.encoding} throughout; save it as UTF-8, or give --encoding"
                ) from None

    def start(self) -> str:
        with self.open() as text:
            return text.read(4096).lstrip("\ufeff \t\n")

    def require_certain(self) -> None:
        if not self.certain:
            raise InputError(f"{self.path} {unknown_encoding(self.encoding)}")

    def require_short_lines(self) -> None:
        if self.longest_line > limits.LINE_BYTES:
            raise InputError(
                f"{self.path} has a line over the limit of {limits.LINE_BYTES // limits.MIB} MiB; "
                "check that it is the right file"
            )


def unknown_encoding(guess: str) -> str:
    return (
        f"is not UTF-8, and its code page is uncertain (perhaps {guess}); "
        "save it as UTF-8, or give --encoding (encoding in a job)"
    )


def inspect(path: Path, encoding: str | None = None, limit: int = limits.FILE_BYTES) -> TextFile:
    """One quick pass over the bytes, so that a bad one near the end is found before anything is scored."""
    too_large = InputError(
        f"{path} is over the limit of {limit // limits.MIB:,} MiB; split it, or check that it is the right file"
    )
    utf8, is_utf8 = codecs.getincrementaldecoder("utf-8")(), True
    size = line = longest = 0
    sample = b""
    with open_bytes(path) as raw:
        if path.stat().st_size > limit:
            raise too_large
        chunk = raw.read(limits.MIB)
        marked = marked_encoding(chunk)
        _refuse_other_formats(path, chunk, marked or encoding)
        while chunk:
            if (size := size + len(chunk)) > limit:
                raise too_large
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line = line + len(chunk) if end < 0 else len(chunk) - end
            longest = max(longest, line)
            if not marked and (not chunk.isascii() or utf8.getstate()[0]):
                is_utf8 = is_utf8 and _decodes(utf8, chunk)
                sample += chunk if len(sample) < 4 * limits.MIB else b""
            chunk = raw.read(limits.MIB)
    if marked or encoding or (is_utf8 and not utf8.getstate()[0]):
        return TextFile(path, marked or _known(encoding or "utf-8"), True, size, longest)
    guess, certain = code_page(sample)
    if certain:
        log.warning("%s is not UTF-8, so it was read as Windows-1252; --encoding sets another code page", path)
    return TextFile(path, guess, certain, size, longest)


def read_document(path: Path, encoding: str | None = None) -> str:
    file = inspect(path, encoding, limits.DOCUMENT_BYTES)
    file.require_certain()
    with file.open() as text:
        return text.read().lstrip("\ufeff").rstrip("\x1a")


def _decodes(decoder: codecs.IncrementalDecoder, chunk: bytes) -> bool:
    try:
        decoder.decode(chunk)
    except UnicodeDecodeError:
        return False
    return True


def _known(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"{encoding} is not a known encoding; try utf-8, cp1252, cp1250 or cp1251") from None
    return encoding


def _refuse_other_formats(path: Path, start: bytes, encoding: str | None) -> None:
    for signature, description in _FOREIGN_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {description}")
    if start[:4096].count(0) * 100 > len(start[:4096]) + 200 and not (encoding or "").lower().startswith(
        ("utf-16", "utf-32")
    ):
        raise InputError(f"{path} is not a text file; export the data as CSV or JSON")
