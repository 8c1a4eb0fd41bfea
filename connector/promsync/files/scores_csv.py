"""Scores as a CSV that Excel opens rightly."""

import csv
from collections.abc import Sequence
from typing import TYPE_CHECKING, TextIO

from promsync.instruments.plan import Plan
from promsync.scoring.values import Response, Result

if TYPE_CHECKING:
    from _csv import Writer

# Without this mark Excel reads UTF-8 as a Windows code page.
BYTE_ORDER_MARK = "\ufeff"
_FORMULA_STARTS = tuple("=+-@\t\r\n\uff1d\uff0b\uff0d\uff20")


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running users' text as a formula."""
    return "'" + cell if cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS) else cell


def csv_writer(out: TextIO, header: Sequence[str]) -> "Writer":
    out.write(BYTE_ORDER_MARK)
    writer = csv.writer(out)
    writer.writerow(map(as_text, header))
    return writer


class ScoreRows:
    """A row for each response, and a column for each score of any of the instruments."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        names = list(dict.fromkeys(rule.name for plan in plans for rule in plan.rules))
        self.header = ["response", "event", "instance", "instrument", "date", *names, "absent", "warnings", "error"]
        self._places = {plan: [5 + names.index(rule.name) for rule in plan.rules] for plan in plans}
        self._blank = [""] * (len(names) + 3)

    def row(self, response: Response, result: Result | None) -> list[str]:
        record, event = response.record, response.event
        row = [
            record if record.isalnum() else as_text(record),
            event and as_text(event),
            response.instance,
            response.plan.name if response.plan else "",
            response.date or "",
            *self._blank,
        ]
        if result is None:
            row[-1] = as_text(response.problem)
            return row
        for place, score in zip(self._places[result.plan], result.scores.values(), strict=False):
            value = score.value
            if type(value) is float:
                row[place] = score.text
            elif value is None:
                row[-3] = as_text(f"{row[-3]}{' | ' if row[-3] else ''}{self.header[place]}: {score.reason}")
            else:
                row[place] = as_text(score.text)
        if result.warnings:
            row[-2] = as_text(" ".join(result.warnings))
        return row
