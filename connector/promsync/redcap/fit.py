"""Does a mapping fit a project's dictionary? Asked before any record is read."""

import re
from dataclasses import replace

from promsync.errors import InputError
from promsync.instruments.extensions import NOT_APPLICABLE
from promsync.instruments.plan import Answer, Item
from promsync.redcap.dictionary import Dictionary, Field, is_no_amount, plain_text
from promsync.redcap.mapping import ItemField, Mapping
from promsync.scoring.answers import fold, match_code, option_by_code, option_by_label

_RELABEL = "correct `codes` (`promsync mappings suggest` drafts them), or set ignore_labels = true if this is meant"


def fit(mapping: Mapping, dictionary: Dictionary) -> Mapping:
    """The mapping as this project has it: what the project lacks is gone, and all the rest is required."""
    if mapping.form not in dictionary.forms:
        raise InputError(
            f"{mapping.where}: form: the project has no form {mapping.form}; "
            "draft a mapping for its own names with `promsync mappings suggest`"
        )
    problems, items = [], []
    for entry in mapping.items:
        key = f"items.{entry.item.link_id}"
        if field := dictionary.field_of(entry.field):
            items.append(replace(entry, optional=False))
            if problem := _misfit(entry, field, mapping.form):
                problems.append(f"{key}: {problem}")
        elif not entry.optional:
            problems.append(f"{key}: the project has no field {entry.field}; add the field, or correct the name")
    has_date = mapping.date in dictionary.fields
    if mapping.date and not has_date and not mapping.date_optional:
        problems.append(f"date: the project has no field {mapping.date}; correct the name, or set it to false")
    if problems:
        raise InputError("\n".join(f"{mapping.where}: {problem}" for problem in problems))
    return replace(mapping, items=tuple(items), date=mapping.date if has_date else "", date_optional=False)


def unmapped_choices(entry: ItemField, field: Field) -> list[str]:
    """Choices that would make a response invalid."""
    if not entry.item.options or entry.field != field.name:
        return []
    return [code for code in field.choices if _option_code(entry, code) is None]


def slider_options(item: Item, field: Field) -> list[Answer]:
    """The options from a slider's left end to its right. Empty unless the words of its labels show the direction."""

    def words(text: str) -> set[str]:
        return set(re.findall(r"[^\W\d]+", fold(plain_text(text))))

    weighted = sorted((option for option in item.options if option.weight is not None), key=lambda o: o.weight or 0)
    if not weighted:
        return []
    left, *others = map(words, field.choice_text.split("|"))
    right = others[-1] if others else set()
    for options in (weighted, weighted[::-1]):
        own, opposite = words(options[0].display), words(options[-1].display)
        if own and opposite and own <= left and opposite <= right and not (own <= right and opposite <= left):
            return options
    return []


def _option_code(entry: ItemField, code: str) -> str | None:
    if entry.codes is not None:
        listed = match_code(code, entry.codes)
        return None if listed is None else entry.codes[listed]
    option = option_by_code(entry.item, code)
    return option.code if option else None


def _misfit(entry: ItemField, field: Field, form: str) -> str | None:
    item = entry.item
    if field.form != form:
        return f"{field.name} is on the form {field.form}, not on {form}; map a field of that form"
    if field.type == "descriptive" or (field.type == "checkbox" and entry.field == field.name and not item.repeats):
        example = f", such as {field.columns[0]}" if field.columns else ""
        return f"{field.name} is a {field.type} field, which holds no single answer; name a column{example}"
    if entry.field != field.name or not item.options:
        return None
    remedy = "give `codes`, or let `promsync mappings suggest` draft them"
    if field.type == "slider" and entry.codes is None and field.limits != (str(item.low), str(item.high)):
        return f"the slider {field.name} does not run from {item.low} to {item.high}; {remedy}"
    reached = {_option_code(entry, code) for code in field.choices}
    unreached = [option.code for option in item.options if option.code not in reached | {NOT_APPLICABLE}]
    # Codes that only overlap, as 1–5 and 0–4 do, would give wrong scores with no error.
    if (strays := unmapped_choices(entry, field)) and unreached:
        return f"{field.name} has the code {', '.join(strays)} but no choice for {', '.join(unreached)}; {remedy}"
    shown = slider_options(item, field) if field.type == "slider" and not entry.ignore_labels else []
    if shown and _option_code(entry, field.limits[0]) == shown[-1].code:
        return f'the slider {field.name} starts at "{shown[0].display}", and would be read the other way; {_RELABEL}'
    return contradiction(entry, field.choices)


def contradiction(entry: ItemField, choices: dict[str, str]) -> str | None:
    """A label that says something else than the option which its code is read as."""
    for code, label in () if entry.ignore_labels else choices.items():
        if (ours := _option_code(entry, code)) is None:
            continue
        read_as, meant = option_by_code(entry.item, ours), option_by_label(entry.item, label)
        if meant and meant is not read_as and (read_as or meant.weight is not None):
            return f'{entry.field} stores "{label}" as {code}, where the instrument has {meant.code}; {_RELABEL}'
        if read_as and read_as.weight is not None and is_no_amount(label) and not is_no_amount(read_as.display):
            return f'{entry.field} has "{label}" as {code}, which would be scored as "{read_as.display}"; {_RELABEL}'
    return None
