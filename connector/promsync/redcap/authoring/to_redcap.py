"""An instrument as the rows of a data dictionary that fits its mapping."""

import html
import logging
import re
from collections.abc import Iterator

from promsync.errors import InputError
from promsync.instruments.extensions import Json
from promsync.instruments.options import plain
from promsync.instruments.plan import Condition, Gate, Item
from promsync.redcap.mapping import ItemField, Mapping, redcap_name

log = logging.getLogger(__name__)
Row = dict[str, str]
RECORD_ID_FIELD = {"field_name": "record_id", "field_type": "text", "field_label": "Record ID"}
_VALIDATION = "text_validation_type_or_show_slider_number"
_VALIDATIONS = {
    "integer": "integer",
    "decimal": "number",
    "date": "date_ymd",
    "dateTime": "datetime_ymd",
    "time": "time",
}
_CODE = re.compile(r"[A-Za-z0-9_.-]+")


def dictionary_rows(mapping: Mapping) -> list[Row]:
    """Keyed by the API's column names, without the record id."""
    rows = list(_rows(mapping, mapping.plan.questionnaire))
    if mapping.date:
        # Left blank on a survey, so that the survey's own timestamp dates the response.
        date = {"field_name": mapping.date, "field_type": "text", "field_label": "Date of the response"}
        place = 1 if rows and rows[0]["field_type"] == "descriptive" else 0
        rows.insert(place, {**date, _VALIDATION: "date_ymd", "field_annotation": "@HIDDEN-SURVEY"})
    for row in rows:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,99}", row["field_name"]) or "___" in row["field_name"]:
            raise InputError(
                f"{mapping.where}: REDCap takes no field named {row['field_name']}; choose another name in a mapping"
            )
    return [{**row, "form_name": mapping.form} for row in rows]


def _rows(mapping: Mapping, parent: Json) -> Iterator[Row]:
    entries = {entry.item.link_id: entry for entry in mapping.items}
    after_group = False
    for source in parent.get("item", ()):
        link_id, label = source["linkId"], _label(source.get("text", source["linkId"]))
        rows: list[Row] = []
        if source["type"] == "display":
            rows = [
                {"field_name": redcap_name(mapping.form, link_id), "field_type": "descriptive", "field_label": label}
            ]
        elif link_id in entries:
            rows = [
                {
                    "field_label": label,
                    **_question(entries[link_id]),
                    "branching_logic": _branching(mapping, entries[link_id].item),
                }
            ]
        elif link_id in mapping.scores:
            numeric = source["type"] in ("decimal", "integer", "quantity")
            rows = [
                {
                    "field_name": mapping.scores[link_id],
                    "field_type": "text",
                    "field_label": label,
                    _VALIDATION: "number" if numeric else "",
                    "field_annotation": "@READONLY @HIDDEN-SURVEY",
                }
            ]
        rows += _rows(mapping, source)
        if rows and (source["type"] == "group" or after_group):
            # A header is the only way to end the section before it.
            rows[0].setdefault("section_header", label if source["type"] == "group" else _label(mapping.plan.title))
        after_group = source["type"] == "group" if rows else after_group
        yield from rows


def _label(text: str) -> str:
    return html.escape(text, quote=False)  # REDCap shows labels as HTML.


def _their_code(entry: ItemField, code: str) -> str:
    return next((theirs for theirs, ours in (entry.codes or {}).items() if ours == code), code)


def _question(entry: ItemField) -> Row:
    item, row = entry.item, {"field_name": entry.field}
    if item.is_yes_no and {option.display for option in item.options} == {"Yes", "No"} and entry.codes is None:
        return {**row, "field_type": "yesno"}
    if item.options:
        choices = {_their_code(entry, option.code): _label(option.display).replace("|", "/") for option in item.options}
        if odd := [code for code in choices if not _CODE.fullmatch(code)]:
            raise InputError(f"item {item.link_id}: REDCap takes no code like {odd[0]}; give it `codes` in a mapping")
        listed = " | ".join(f"{code}, {label}" for code, label in choices.items())
        return {**row, "field_type": "checkbox" if item.repeats else "radio", "select_choices_or_calculations": listed}
    if item.type not in (*_VALIDATIONS, "string", "text"):
        raise InputError(
            f"item {item.link_id} has no REDCap form, being a {item.type} with no options; set it to false in a mapping"
        )
    limits = {
        f"text_validation_{end}": str(plain(n)) for end, n in (("min", item.low), ("max", item.high)) if n is not None
    }
    return {
        **row,
        "field_type": "notes" if item.type == "text" else "text",
        _VALIDATION: _VALIDATIONS.get(item.type, ""),
        **limits,
    }


def _branching(mapping: Mapping, item: Item) -> str:
    entries, parts = {entry.item.slot: entry for entry in mapping.items}, []
    for gate in (step for step in mapping.plan.steps if isinstance(step, Gate) and item.slot in step.slots):
        if gate.expression or any(condition.slot not in entries for condition in gate.conditions):
            log.warning(
                "REDCap will always show %s, whose condition it cannot test; scoring still applies it", item.link_id
            )
        else:
            tests = [_test(entries[condition.slot], condition) for condition in gate.conditions]
            parts.append((" and " if gate.needs_all else " or ").join(tests))
    return " and ".join(f"({part})" for part in parts) if len(parts) > 1 else "".join(parts)


def _test(entry: ItemField, condition: Condition) -> str:
    field, expected, operator = entry.field, condition.expected, condition.operator.replace("!=", "<>")
    boxes = [_their_code(entry, option.code) for option in entry.item.options if entry.item.repeats]
    if operator == "exists":
        if boxes:
            return (
                "("
                + (" or " if expected else " and ").join(f"[{field}({code})] = '{int(expected)}'" for code in boxes)
                + ")"
            )
        return f"[{field}] {'<>' if expected else '='} ''"
    if isinstance(expected, dict):
        expected = expected.get("code", expected.get("value"))
    code = _their_code(entry, str(int(expected) if isinstance(expected, bool) else expected))
    if boxes:
        return f"[{field}({code})] = '{int(operator == '=')}'"
    quote = "" if operator not in ("=", "<>") and _CODE.fullmatch(code) else '"' if "'" in code else "'"
    return f"[{field}] {operator} {quote}{code}{quote}"
