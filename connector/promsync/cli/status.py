from enum import StrEnum
from typing import Annotated

import typer

from promsync.cli.logs import printable
from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, JobNames, pretty_json


class Format(StrEnum):
    table = "table"
    json = "json"


def status(
    jobs: JobNames = None,
    config: ConfigPath = DEFAULT_CONFIG,
    output: Annotated[Format, typer.Option("--format", help="How it is printed.")] = Format.table,
    runs: Annotated[int, typer.Option(min=0, help="How many recent runs to show.")] = 5,
    reveal: Annotated[
        bool, typer.Option("--reveal", help="Show record ids even where they identify patients.")
    ] = False,
) -> None:
    """Show recent runs, and each held response with its reason."""
    from promsync.cli.tables import print_table
    from promsync.config.model import load_config
    from promsync.sync.history import describe_counts, read_status

    settings = load_config(config)
    reports = [read_status(settings.state, name, runs=runs, reveal=reveal) for name in settings.select(jobs)]
    if output == Format.json:
        print(pretty_json({"jobs": reports}), end="")
        return
    for report in reports:
        rows = [
            [
                run["started"],
                run["outcome"] + (" (full)" if run.get("full") else ""),
                str(run.get("scored", "")),
                "\n".join(
                    [
                        *(f"{sink}: {describe_counts(counts)}" for sink, counts in run.get("sinks", {}).items()),
                        *run.get("errors", ()),
                    ]
                ),
            ]
            for run in report["runs"]
        ]
        if rows:
            print_table(["started", "outcome", "scored", "details"], rows, f"{report['job']}: recent runs")
        else:
            print(printable(f"{report['job']}: no runs to show\n"))
        columns = [
            name
            for name in ("response", "event", "instance", "instrument", "sink", "reason")
            if any(held[name] for held in report["held"])
        ]
        if columns:
            print_table(
                columns,
                [[held[name] or "" for name in columns] for held in report["held"]],
                f"{report['job']}: {report['held_count']} held",
            )
        if any(held["response"] == held["reference"] for held in report["held"]):
            print("Record ids that identify patients are shown as #…; --reveal shows them.\n")
