"""Exit codes, and the options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum, StrEnum
from pathlib import Path
from typing import Annotated

import orjson
from typer import Argument, Option

from promsync.errors import InputError


class Exit(IntEnum):
    DONE = 0
    HELD = 1
    USAGE = 2
    SERVER = 3
    BUG = 70
    STOPPED = 143


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


DEFAULT_CONFIG = Path("promsync.toml")
ConfigPath = Annotated[Path, Option("--config", "-c", envvar="PROMSYNC_CONFIG", help="The configuration file.")]
JobNames = Annotated[list[str] | None, Argument(metavar="[JOB]...", help="By default, every job.", show_default=False)]
Logs = Annotated[LogFormat, Option("--log-format", help="How logs are written to standard error.")]
SourceJob = Annotated[str | None, Option("--job", help="Read from this job's source, in place of a file.")]

Instruments = Annotated[
    list[str] | None,
    Option("--instrument", "-i", help="A built-in name, or a Questionnaire or mapping. May be repeated."),
]
MappingPath = Annotated[
    list[Path] | None,
    Option("--mapping", help="A mapping to the project's own field names and codes. May be repeated."),
]
DictionaryPath = Annotated[Path | None, Option("--dictionary", help="The project's data dictionary.")]
Encoding = Annotated[
    str | None, Option("--encoding", help="The code page of a file that is not Unicode, such as cp1250.")
]
Sheet = Annotated[str | None, Option("--sheet", help="The sheet to read in a workbook.")]
RecordId = Annotated[
    str | None, Option("--record-id", help="The record id column, if it is not record_id or the first.")
]
Order = Annotated[DateOrder | None, Option("--date-order", help="How to read a date such as 01/02/2024.")]
Timezone = Annotated[
    str | None, Option("--timezone", help="The REDCap server's zone. Without it, times of day are left off.")
]
MissingCodes = Annotated[
    str, Option("--missing-codes", help="More codes that mean unanswered, with commas between.", show_default=False)
]
Incomplete = Annotated[bool, Option("--include-incomplete", help="Also score forms that are not marked complete.")]


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"this command needs the `{extra}` extra ({error.name} is missing). "
            f"In promsync's folder, run: pip install '.[{extra}]'"
        ) from None


def pretty_json(document: object) -> str:
    return orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE).decode()


def write_new(path: Path, content: str | bytes, force: bool = False) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists; move it away, or give --force")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
