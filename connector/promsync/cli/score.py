import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from promsync.cli import options as shared
from promsync.cli.logs import log
from promsync.errors import InputError

if TYPE_CHECKING:
    from promsync.files.responses import ResponseFile
    from promsync.scoring.values import Response, Result


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    fhir = "fhir"


class Layout(StrEnum):
    panel = "panel"
    components = "components"


def score(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="REDCap exports or FHIR responses; - is standard input.")
    ],
    instrument: shared.Instruments = None,
    mapping: shared.MappingPath = None,
    dictionary: shared.DictionaryPath = None,
    output: Annotated[Format, typer.Option("--format", help="How results are printed.")] = Format.table,
    explain: Annotated[
        bool, typer.Option("--explain", help="Show the arithmetic, and why any score is absent.")
    ] = False,
    alias: Annotated[
        list[str] | None, typer.Option(help="Another name by which FHIR responses refer to the instrument.")
    ] = None,
    include_incomplete: shared.Incomplete = False,
    missing_codes: shared.MissingCodes = "",
    date_order: shared.Order = None,
    timezone: shared.Timezone = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    record_id: shared.RecordId = None,
    layout: Annotated[
        Layout, typer.Option(help="For --format fhir: an Observation for each score, or one for all.")
    ] = Layout.panel,
    measurements: Annotated[
        bool, typer.Option("--measurements", help="For --format fhir: also weight, pressure and so on.")
    ] = False,
    source_id: Annotated[
        str, typer.Option(help="For --format fhir: names the project, to keep its identifiers apart.")
    ] = "file",
    validate: Annotated[bool, typer.Option("--validate", help="For --format fhir: validate every resource.")] = False,
) -> None:
    """Score files, and print the results."""
    from promsync.cli import results
    from promsync.cli.reading import choose_instruments, read_options
    from promsync.fhir.resources import ResourceOptions
    from promsync.files.responses import open_responses

    if explain and output in (Format.csv, Format.fhir):
        raise InputError("--explain goes with --format table or json")
    mappings = choose_instruments(instrument, mapping, alias)
    options = read_options(
        bool(instrument or mapping),
        dictionary,
        encoding,
        sheet,
        record_id,
        date_order,
        timezone,
        missing_codes,
        include_incomplete,
    )
    counts = Counter[str]()
    with ExitStack() as stack:
        # All are opened first, so that a bad file is refused before any result is printed.
        opened = [open_responses(_rereadable(path, stack), mappings, options) for path in files]
        scored = _scored(opened, counts)
        if output == Format.json:
            results.print_json(scored, explain)
        elif output == Format.csv:
            results.print_csv(scored, [plan for file in opened for plan in file.plans()])
        elif output == Format.fhir:
            shape = ResourceOptions(
                "panel" if layout == Layout.panel else "components", measurements, validate=validate
            )
            results.print_fhir(scored, shape, source_id)
        else:
            (results.print_sheets if explain else results.print_tables)(scored)
    sys.stdout.flush()
    skipped = f", {counts['skipped']} unfinished or voided and not scored" if counts["skipped"] else ""
    log.info("%s scored, %s invalid%s.", counts["scored"], counts["invalid"], skipped)
    raise typer.Exit(shared.Exit.HELD if counts["invalid"] else shared.Exit.DONE)


def _scored(files: list["ResponseFile"], counts: Counter[str]) -> Iterator[tuple["Response", "Result | None"]]:
    from promsync.exchange import chunks
    from promsync.scoring import engine

    for file in files:
        # Reading some, then scoring them, keeps each step's code in the processor's cache.
        for chunk in chunks(file.responses(), 256):
            wanted = [response for response in chunk if not response.withdrawn]
            yield from [(response, engine.score(response)) for response in wanted]
            invalid = sum([1 for response in wanted if response.problem])  # Writing one out can find a problem too.
            counts.update(scored=len(wanted) - invalid, invalid=invalid, skipped=len(chunk) - len(wanted))


def _rereadable(path: Path, stack: ExitStack) -> Path:
    """Files are read more than once, which a pipe does not allow."""
    if str(path) != "-" and not (path.is_fifo() or path.is_char_device()):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "stdin"
    with copy.open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb")), file)
    return copy
