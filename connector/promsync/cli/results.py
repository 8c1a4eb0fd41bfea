"""The formats in which `score` prints its results."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, starmap
from typing import Any

import orjson

from promsync.cli.logs import log, printable
from promsync.errors import InvalidResponseError
from promsync.exchange import chunks, unsynced_key
from promsync.fhir.links import own_links, record_subject
from promsync.fhir.resources import ResourceBuilder, ResourceOptions
from promsync.files.scores_csv import ScoreRows, csv_writer
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.scoring.explain import explain
from promsync.scoring.values import Response, Result

Scored = Iterable[tuple[Response, Result | None]]


def label(response: Response) -> str:
    return " ".join(filter(None, (response.record, response.event, response.instance and f"#{response.instance}")))


def print_json(scored: Scored, explained: bool) -> None:
    _write_lines(_as_json(response, result, explained) for response, result in scored)


def _write_lines(documents: Iterable[Any]) -> None:
    for lines in chunks(map(orjson.dumps, documents), 50):
        sys.stdout.buffer.write(b"\n".join([*lines, b""]))


def _as_json(response: Response, result: Result | None, explained: bool) -> dict[str, Any]:
    line: dict[str, Any] = {"response": response.record}
    if response.event:
        line["event"] = response.event
    if response.instance:
        line["instance"] = int(response.instance)
    line["instrument"] = response.plan.name if response.plan else None
    if result is None:
        return {**line, "error": response.problem, "warnings": []}
    line["date"] = response.date
    line["scores"] = values = {}
    for name, score in result.scores.items():
        values[name] = score.value
        if score.reason:
            line.setdefault("absent", {})[name] = score.reason
        elif score.band:
            line.setdefault("bands", {})[name] = score.band
    for listing in result.plan.listings:
        answers = result.listed(listing).items()
        line.setdefault("reported", {})[listing.name] = {
            name: a.display if a.weight is None else a.weight for name, a in answers
        }
    line["warnings"] = result.warnings
    if explained:
        line["explanation"] = explain(result)
    return line


def print_csv(scored: Scored, plans: Sequence[Plan]) -> None:
    rows = ScoreRows(plans)
    csv_writer(sys.stdout, rows.header).writerows(starmap(rows.row, scored))


def print_fhir(scored: Scored, options: ResourceOptions, source_id: str) -> None:
    _write_lines(chain.from_iterable(_as_resources(scored, ResourceBuilder(options), source_id)))


def _as_resources(scored: Scored, builder: ResourceBuilder, source_id: str) -> Iterator[list[Json]]:
    for response, result in scored:
        if result:
            links = (
                own_links(response, cite=True)
                if response.resource
                else {"subject": record_subject(source_id, response.record)}
            )
            try:
                yield builder.build(result, unsynced_key(source_id, response), links)
            except InvalidResponseError as error:
                response.problem = str(error)
        if response.problem:
            log.warning("%s: %s", label(response), response.problem)


def print_sheets(scored: Scored) -> None:
    for response, result in scored:
        heading = ", ".join(
            filter(None, (f"Response {label(response)}", response.plan.title if response.plan else None, response.date))
        )
        print(
            printable(
                f"{heading}\n{'=' * len(heading)}\n{explain(result) if result else f'Invalid: {response.problem}'}\n"
            )
        )


def print_tables(scored: Scored) -> None:
    from promsync.cli.tables import print_table

    for chunk in chunks(scored, 1000):
        by_plan: dict[Plan | None, list[tuple[Response, Result | None]]] = defaultdict(list)
        for pair in chunk:
            by_plan[pair[0].plan].append(pair)
        for plan, pairs in by_plan.items():
            names = [rule.name for rule in (plan.rules if plan else ()) if not rule.component_of]
            rows = [
                [label(response), (response.date or "")[:10], *_cells(result, names)]
                for response, result in pairs
                if result
            ]
            if plan and rows:
                print_table(
                    ["response", "date", *(name.replace("_", " ") for name in names)],
                    rows,
                    f"{plan.name}: {plan.title}",
                )
            notes = [
                f"{label(response)}: {note}" for response, result in pairs for note in _notes(response, result, names)
            ]
            if notes:
                print(printable("\n".join(notes)), end="\n\n")


def _cells(result: Result, names: Sequence[str]) -> list[str]:
    scores = [result.scores[name] for name in names]
    return ["–" if score.value is None else score.text + (f" ({score.band})" if score.band else "") for score in scores]


def _notes(response: Response, result: Result | None, names: Sequence[str]) -> list[str]:
    if result is None:
        return [f"INVALID: {response.problem}"]
    return [
        f"no {name}: {result.scores[name].reason}" for name in names if result.scores[name].value is None
    ] + result.warnings
