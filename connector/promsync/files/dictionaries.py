"""Data dictionary and wording files."""

import csv
import io
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from promsync.errors import InputError
from promsync.files import limits
from promsync.files.scores_csv import BYTE_ORDER_MARK, as_text
from promsync.files.tables import Table, open_file, open_table
from promsync.instruments.extensions import walk
from promsync.instruments.overlay import TITLE_KEY
from promsync.redcap.dictionary import COLUMNS, Dictionary, column_name
from promsync.redcap.fit import contradiction
from promsync.redcap.mapping import Mapping
from promsync.scoring.answers import fold, option_by_code

_TEXT_HEADERS = ("text", "wording")


def read_dictionary(path: Path, encoding: str | None = None) -> Dictionary:
    return _dictionary(open_table(open_file(path, encoding, limits.DOCUMENT_BYTES), _is_dictionary_header))


def dictionary_csv(rows: Iterable[dict[str, str]]) -> str:
    """With the headers of REDCap's own download."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(COLUMNS.values())
    # A leading space is REDCap's own guard against formulas, and it trims that on upload.
    writer.writerows(
        [cell if as_text(cell := row.get(name, "")) == cell else f" {cell}" for name in COLUMNS] for row in rows
    )
    return ("" if out.getvalue().isascii() else BYTE_ORDER_MARK) + out.getvalue()


def read_wording(path: Path, mapping: Mapping, encoding: str | None) -> dict[str, str]:
    """From a table of linkIds and text, or from the labels in the site's own dictionary."""
    wording = _wording(path, mapping, encoding)
    # Once these labels replace ours, nothing could show any more that the options are stored in reverse.
    for entry in mapping.items:
        keys = {option.code: f"{entry.item.link_id}:{option.code}" for option in entry.item.options}
        labels = {code: wording[key] for code, key in keys.items() if key in wording}
        if problem := contradiction(replace(entry, codes=None), labels):
            raise InputError(f"{path}: {problem}")
    return wording


def _wording(path: Path, mapping: Mapping, encoding: str | None) -> dict[str, str]:
    file = open_file(path, encoding, limits.DOCUMENT_BYTES)
    link_ids = {fold(item["linkId"]): item["linkId"] for item in walk(mapping.plan.questionnaire)} | {
        TITLE_KEY: TITLE_KEY
    }

    def key_of(cell: str) -> str | None:
        link_id, _, code = cell.rpartition(":")
        if fold(cell) in link_ids or fold(link_id) not in link_ids:
            return link_ids.get(fold(cell))
        return f"{link_ids[fold(link_id)]}:{code.strip()}"

    table = open_table(
        file, lambda cell: _is_dictionary_header(cell) or fold(cell) in _TEXT_HEADERS or bool(key_of(cell))
    )
    if "field_name" in map(column_name, table.header):
        return _labels(_dictionary(table), mapping)
    rows = [*([(1, table.header)] if any(map(key_of, table.header)) else []), *table.whole_rows()]
    keys = [place for place, cell in enumerate(rows[0][1] if rows else ()) if key_of(cell)][:1]
    others = [place for place in range(len(table.header)) if place not in keys]
    texts = [place for place in others if fold(table.header[place]) in _TEXT_HEADERS] or others
    if not keys or len(texts) != 1:
        raise InputError(f"{path} must have two columns: a linkId of {mapping.plan.name}, and its text")
    wording: dict[str, str] = {}
    for number, cells in rows:
        key, text = key_of(cells[keys[0]]), " ".join(cells[texts[0]].split())
        if key is None or key in wording:
            problem = f"{cells[keys[0]].strip()} is no linkId of {mapping.plan.name}, or stands twice"
            raise InputError(f"{path}: row {number}: {problem}; correct it")
        if text:
            wording[key] = text
    return wording


def _is_dictionary_header(cell: str) -> bool:
    return column_name(cell) is not None


def _dictionary(table: Table) -> Dictionary:
    names = [column_name(header) or "" for header in table.header]
    table.refuse_duplicates(names)
    return Dictionary((dict(zip(names, cells, strict=True)) for _, cells in table.whole_rows()), str(table.path))


def _labels(dictionary: Dictionary, mapping: Mapping) -> dict[str, str]:
    wording = {}
    for entry in mapping.items:
        field = dictionary.field_of(entry.field)
        if field and field.name != entry.field:
            wording[entry.item.link_id] = list(field.choices.values())[field.columns.index(entry.field)]
        elif field:
            wording[entry.item.link_id] = field.label
            for code, label in field.choices.items():
                option = option_by_code(entry.item, code if entry.codes is None else entry.codes.get(code, ""))
                if option and "valueCoding" in option.element:
                    wording[f"{entry.item.link_id}:{option.code}"] = label
    # A dictionary that we exported ourselves has only our topic labels.
    topics = {item.link_id: item.text for item in mapping.plan.items}
    return {key: text for key, text in wording.items() if text and text != topics.get(key)}
