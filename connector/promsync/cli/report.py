from itertools import chain
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from promsync.cli import options as shared
from promsync.errors import InputError


def report(
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="REDCap exports or FHIR responses.")
    ] = None,
    instrument: shared.Instruments = None,
    mapping: shared.MappingPath = None,
    dictionary: shared.DictionaryPath = None,
    job: shared.SourceJob = None,
    config: shared.ConfigPath = shared.DEFAULT_CONFIG,
    html: Annotated[Path, Option(help="The page to write.")] = Path("report.html"),
    patient: Annotated[str | None, Option(help="Also follow this record id, or this FHIR subject.")] = None,
    title: Annotated[str, Option(help="The page's heading.")] = "Patient-reported outcomes",
    include_incomplete: shared.Incomplete = False,
    missing_codes: shared.MissingCodes = "",
    date_order: shared.Order = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    record_id: shared.RecordId = None,
) -> None:
    """Write a page for a clinic: distributions, completeness, and change over time."""
    with shared.needs_extra("analysis"):
        import matplotlib  # noqa: F401 (so that its absence is found before the work, not after)

        from promsync.analysis.output import report_page
        from promsync.analysis.trends import gather
    from promsync.cli import reading
    from promsync.files.responses import open_responses

    reading.require_one_source(files, job, "a file")
    options = reading.read_options(
        bool(instrument or mapping),
        dictionary,
        encoding,
        sheet,
        record_id,
        date_order,
        None,
        missing_codes,
        include_incomplete,
    )
    candidates = reading.choose_instruments(instrument, mapping)
    from_files = chain.from_iterable(open_responses(path, candidates, options).responses() for path in files or ())
    responses = reading.job_responses(config, job, candidates if options.chosen else None) if job else from_files
    cohorts, invalid = gather(reading.scored_loudly(responses))
    if not cohorts:
        raise InputError("there is no response to report on")
    if patient and not any(cohort.history(patient) for cohort in cohorts):
        raise InputError("--patient matches no scored response; give a record id, or a subject such as Patient/123")
    shared.write_new(html, report_page(title, cohorts, patient), force=True)
    print(f"Wrote {html}.")
    raise typer.Exit(shared.Exit.HELD if invalid else shared.Exit.DONE)
