"""JSON, NDJSON and TOML files."""

import io
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from promsync.errors import InputError
from promsync.files import limits
from promsync.files.text import TextFile, inspect, read_document

_JSON_START = re.compile(r'\{\s*["}]|\[\s*[\[{\]]')
_STREAM_ABOVE = limits.LINE_BYTES
_LINE_SUFFIXES = {".ndjson", ".jsonl"}


@dataclass(frozen=True)
class Broken:
    """A line of NDJSON that could not be read."""

    reason: str


def is_json(file: TextFile) -> bool:
    return bool(_JSON_START.match(file.start()) or {".json", *_LINE_SUFFIXES}.intersection(_suffixes(file)))


def read_json(path: Path, encoding: str | None = None) -> Any:
    return _parse(read_document(path, encoding), path)


def read_toml(path: Path) -> dict[str, Any]:
    file = inspect(path, limit=limits.DOCUMENT_BYTES)
    with file.open() as opened:
        text = opened.read().lstrip("\ufeff").rstrip("\x1a")
    try:
        # Text copied from a web page has no-break spaces around the = sign.
        document = tomllib.loads(re.sub(r"(?m)^[^=\"'\n]*=[ \xa0]*", lambda key: key[0].replace("\xa0", " "), text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; check that it is the right file") from None
    except ValueError as error:
        hint = "correct that line"
        if "escape" in str(error).lower() or "hex value" in str(error):
            hint = "write a Windows path in 'single quotes', or with / for \\"
        elif re.search("[“”‘’\xa0]", text):
            hint = "a word processor may have changed its quotation marks or spaces; use plain ones"
        raise InputError(f"{path} is not valid TOML: {error}; {hint}") from None
    if not file.certain and not repr(document).isascii():  # A doubtful letter in a comment does no harm.
        raise InputError(f"{path} is not UTF-8, and its code page is uncertain; save it as UTF-8")
    return document


def json_values(file: TextFile, parse_line: Callable[[str], Any] = orjson.loads) -> Iterator[tuple[int, Any]]:
    """Each line of NDJSON with its number; or each element of an array, or the one object, with 0."""
    if _is_lines(file):
        return _lines(file, parse_line)
    if file.size > _STREAM_ABOVE:
        return ((0, value) for value in _streamed(file))
    with file.open() as text:
        document = _parse(text.read().lstrip("\ufeff").rstrip("\x1a"), file.path)
    return ((0, value) for value in (document if isinstance(document, list) else [document]))


def _suffixes(file: TextFile) -> list[str]:
    return [suffix.lower() for suffix in file.path.suffixes[-2:]]


def _parse(text: str, path: Path) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}; "
            "correct it or export it again"
        ) from None


def _is_lines(file: TextFile) -> bool:
    """Told by content, since NDJSON is often named .json and a pretty-printed Bundle .ndjson."""
    named = bool(_LINE_SUFFIXES.intersection(_suffixes(file)))
    with file.open() as text:
        lines = (
            line for raw in iter(lambda: text.readline(limits.LINE_BYTES), "") if (line := raw.strip("\ufeff \t\n"))
        )
        first, second = next(lines, ""), next(lines, "")
    if first.startswith("[") or first.endswith(("{", "[")):
        return False
    if not second:
        return named and file.longest_line <= limits.LINE_BYTES
    return named or (not first.endswith(",") and any(line[0] + line[-1] == "{}" for line in (first, second)))


def _lines(file: TextFile, parse: Callable[[str], Any]) -> Iterator[tuple[int, Any]]:
    file.require_short_lines()
    with file.open() as text:
        for number, line in enumerate(text, 1):
            try:
                yield number, parse(line)
            except orjson.JSONDecodeError:
                # Joined files have a byte-order mark at the start of each part.
                if line := line.strip("\ufeff\x1a \t\n"):
                    try:
                        yield number, parse(line)
                    except orjson.JSONDecodeError as error:
                        yield number, Broken(f"is not valid JSON at column {error.colno}: {error.msg}")


class _AsUtf8:
    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text

    def read(self, size: int = -1) -> bytes:
        return self._text.read(size // 4).encode()


def _streamed(file: TextFile) -> Iterator[Any]:
    """The elements of a large array, or the entries of a large Bundle, one at a time."""
    import ijson

    depth, level, key, builder, pieces, found = 0, 0, None, None, 0, False
    with file.open() as text:
        try:
            for event, value in ijson.basic_parse(_AsUtf8(text), use_float=True):
                opens, closes = event in ("start_map", "start_array"), event in ("end_map", "end_array")
                if builder is None and opens and depth == level > 0:
                    builder, pieces = ijson.ObjectBuilder(), 0
                depth += opens - closes
                if depth > limits.JSON_DEPTH or (pieces := pieces + 1) > limits.LINE_BYTES // 4:
                    raise InputError(
                        f"{file.path} holds a value that is too large, or nested over {limits.JSON_DEPTH} deep"
                    )
                if builder is not None:
                    builder.event(event, value)
                    if depth == level:
                        yield (builder.value if level == 1 else {"resourceType": "Bundle", "entry": [builder.value]})
                        builder = None
                elif event == "map_key" and depth == 1:
                    key, level = value, 0
                elif event == "start_array" and (depth == 1 or (depth == 2 and key == "entry")):
                    level, found = depth, True
        except ijson.JSONError:
            raise InputError(f"{file.path} is not valid JSON, or was cut off; export it again") from None
    if not found:
        raise InputError(f"{file.path} is one resource of over {_STREAM_ABOVE // limits.MIB} MiB, which is the limit")
