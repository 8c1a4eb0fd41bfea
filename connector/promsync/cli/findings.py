"""The formats in which `analyze` gives its findings."""

import sys
from collections.abc import Sequence
from pathlib import Path

from promsync.analysis import output, shorten
from promsync.analysis.findings import ScaleFindings
from promsync.analysis.items import Settings
from promsync.cli.logs import log, printable
from promsync.cli.options import pretty_json, write_new
from promsync.cli.samples import Sample
from promsync.cli.tables import print_table
from promsync.files.scores_csv import as_text, csv_writer
from promsync.instruments.structure import check_structure

_MARKS = {True: "+", False: "-", None: "?"}


def print_tables(title: str, findings: Sequence[ScaleFindings], settings: Settings) -> None:
    print(printable(title), end="\n\n")
    for scale in findings:
        facts = "; ".join(f"{name} {fact}" for name, fact in output.scale_facts(scale).items())
        rows = [
            [*output.table_row(item), "".join(_MARKS[met] for met in item.criteria), item.verdict or "–"]
            for item in scale.items
        ]
        print_table([*output.TABLE_HEADER, "criteria", "verdict"], rows, f"{scale.scale}: {facts}")
        if notes := output.notes(scale):
            print(printable("\n".join(notes)), end="\n\n")
    print("Criteria (+ met, - not met, ? not computed):")
    print("\n".join(f"  {number}. {text}" for number, text in enumerate(settings.cutoffs.describe(), 1)))


def print_csv(_title: str, findings: Sequence[ScaleFindings], _settings: Settings) -> None:
    rows = list(output.as_rows(findings))
    writer = csv_writer(sys.stdout, list(rows[0]))
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows)


def print_json(title: str, findings: Sequence[ScaleFindings], settings: Settings) -> None:
    print(pretty_json(output.as_json(title, findings, settings)), end="")


def write_kept(path: Path, sample: Sample, findings: Sequence[ScaleFindings], version: str | None) -> None:
    plan = sample.plan or shorten.from_table(sample.scales, sample.title)
    dropped = [item.item for scale in findings for item in scale.items if item.decides and item.verdict == "drop"]
    questionnaire = shorten.shorten(plan, dropped, version or f"{plan.version or '1.0.0'}-short")
    check_structure(questionnaire)
    write_new(path, pretty_json(questionnaire))
    log.info("Wrote %s, version %s, without: %s.", path, questionnaire["version"], ", ".join(dropped) or "nothing")
