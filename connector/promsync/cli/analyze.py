from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from promsync.cli import options as shared


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Missing(StrEnum):
    impute = "impute"
    complete = "complete"


def analyze(
    file: Annotated[Path | None, typer.Argument(help="Responses, or a plain table of item columns.")] = None,
    instrument: shared.Instruments = None,
    mapping: shared.MappingPath = None,
    dictionary: shared.DictionaryPath = None,
    job: shared.SourceJob = None,
    config: shared.ConfigPath = shared.DEFAULT_CONFIG,
    output: Annotated[Format, Option("--format", help="How findings are printed.")] = Format.table,
    html: Annotated[Path | None, Option(help="Also write a page with charts.")] = None,
    scale: Annotated[
        list[str] | None, Option(help="A score to analyse; for a plain table, NAME=a,b,c. May be repeated.")
    ] = None,
    reverse: Annotated[
        str, Option(help="For a plain table: columns to reverse, with commas between.", show_default=False)
    ] = "",
    event: Annotated[str | None, Option(help="Only this REDCap event, so that each person counts once.")] = None,
    missing: Annotated[Missing, Option(help="Multiple imputation, or complete cases.")] = Missing.impute,
    imputations: Annotated[int, Option(min=2, max=200, help="How many imputed data sets are pooled.")] = 20,
    seed: Annotated[int, Option(min=0, help="The seed of the imputation.")] = 1,
    cutoff: Annotated[
        list[str] | None, Option(help="NAME=VALUE, such as sd=0.8 or criterion_6=item-rest. May be repeated.")
    ] = None,
    overrides: Annotated[Path | None, Option(help="A table of item, keep or drop, and reason.")] = None,
    write_kept: Annotated[Path | None, Option(help="Write a Questionnaire without the dropped items.")] = None,
    new_version: Annotated[str | None, Option(help="Its version. By default, the old one with -short added.")] = None,
    include_incomplete: shared.Incomplete = False,
    missing_codes: shared.MissingCodes = "",
    date_order: shared.Order = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    record_id: shared.RecordId = None,
) -> None:
    """Item analysis: reliability, item statistics, and which items to keep."""
    with shared.needs_extra("analysis"):
        import matplotlib  # noqa: F401 (so that its absence is found before the work, not after)

        from promsync.analysis import items
        from promsync.analysis.criteria import Cutoffs
        from promsync.analysis.findings import Override
        from promsync.analysis.output import analysis_page
        from promsync.cli import findings as presenting
        from promsync.cli.samples import read_sample
    from promsync.cli.reading import read_options, require_one_source
    from promsync.files.plain_tables import read_overrides
    from promsync.schema import parse_section

    require_one_source(file, job, "a file")
    pairs = [setting.partition("=") for setting in cutoff or ()]
    cutoffs = parse_section(
        Cutoffs, {name.strip().replace("-", "_"): value.strip() for name, _, value in pairs}, "--cutoff"
    )
    settings = items.Settings(cutoffs, missing == Missing.impute, imputations, seed)
    options = read_options(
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
    sample = read_sample(file, job, config, instrument, mapping, options, scale or [], reverse, event)
    names = {column.name for each in sample.scales for column in each.columns}
    decisions = read_overrides(overrides, names, encoding) if overrides else {}
    findings = items.analyze(sample.scales, settings, {item: Override(*each) for item, each in decisions.items()})
    printer = {
        Format.table: presenting.print_tables,
        Format.csv: presenting.print_csv,
        Format.json: presenting.print_json,
    }
    printer[output](sample.title, findings, settings)
    if html:
        shared.write_new(html, analysis_page(sample.title, findings, settings), force=True)
    if write_kept:
        presenting.write_kept(write_kept, sample, findings, new_version)
    raise typer.Exit(shared.Exit.HELD if sample.invalid else shared.Exit.DONE)
