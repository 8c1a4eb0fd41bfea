"""A mapping ties a REDCap form's fields and codes to an instrument's items, and its scores to fields."""

import re
from collections import Counter
from collections.abc import Mapping as Table
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat

from promsync.errors import InputError
from promsync.instruments.plan import Item, Method, Plan
from promsync.schema import Section
from promsync.scoring.answers import allowed, option_by_code


def _name_or_false(value: Any) -> str:
    if value is not False and not (isinstance(value, str) and value.strip()):
        raise ValueError("must be a field name in quotes, or false")
    return (value or "").strip().lower()


FieldName = Annotated[str, BeforeValidator(_name_or_false)]
Code = Annotated[str, BeforeValidator(lambda code: str(code) if type(code) is int else code)]


class ItemSection(Section):
    field: FieldName
    codes: dict[str, Code] | None = None
    ignore_labels: bool = False
    unsure: str | None = None


class ScaleSection(Section):
    members: list[str] | None = None
    reversed: list[str] | None = None
    required: list[str] | None = None
    method: Method | None = None
    min_answered: int | None = None
    component_of: str | None = None
    bands: dict[str, FiniteFloat] | None = None


class OverlaySection(Section):
    wording: str | None = None
    encoding: str | None = None
    language: str | None = None
    version: str | None = None
    scales: dict[str, ScaleSection] = Field(default_factory=dict)
    weights: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)


ItemEntry = Annotated[
    ItemSection, BeforeValidator(lambda entry: entry if isinstance(entry, dict) else {"field": entry})
]


class MappingFile(Section):
    format: Literal[1] = 1
    instrument: str
    form: FieldName | None = None
    date: FieldName | None = None
    aliases: list[str] = Field(default_factory=list)
    items: dict[str, ItemEntry] = Field(default_factory=dict)
    scores: dict[str, FieldName] | None = None
    overlay: OverlaySection = Field(default_factory=OverlaySection)
    unsure: str | None = None


@dataclass(frozen=True)
class ItemField:
    item: Item
    field: str
    codes: Table[str, str] | None
    """REDCap code to option code, where "" means unanswered. None when the codes are the same."""
    optional: bool
    ignore_labels: bool


@dataclass(frozen=True)
class Mapping:
    plan: Plan
    where: str
    form: str
    date: str
    date_optional: bool
    items: tuple[ItemField, ...]
    scores: Table[str, str]

    @property
    def status_column(self) -> str:
        return f"{self.form}_complete"


def redcap_name(*parts: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", " ".join(parts).lower()).strip("_")


def _default_fields(form: str, plan: Plan) -> dict[str, str]:
    """Where linkIds would share a name, as `a` and `A` do, none of them gets it."""
    names = {link_id: redcap_name(form, link_id) for link_id in plan.by_link_id}
    uses = Counter([*names.values(), *(redcap_name(form, own) for own in ("", "complete", "timestamp"))])
    uses.update([redcap_name(form, "date")] if "date" in (redcap_name(rule.name) for rule in plan.rules) else [])
    return {
        link_id: name if uses[name] == 1 else f"{name}_{blake2b(link_id.encode(), digest_size=3).hexdigest()}"
        for link_id, name in names.items()
    }


def build_mapping(file: MappingFile, plan: Plan, where: str) -> Mapping:
    """Whatever the file leaves out takes its default name."""
    marks = [f"items.{link_id}.unsure" for link_id, entry in file.items.items() if entry.unsure is not None]
    if marks := (["unsure"] if file.unsure is not None else []) + marks:
        raise InputError(f"{where} is still a draft: check each guess, then delete its mark ({', '.join(marks)})")
    _check_keys(where, "items", file.items, [item.link_id for item in plan.items])
    _check_keys(where, "scores", file.scores or {}, [rule.name for rule in plan.rules])
    form = file.form or redcap_name(plan.name)
    defaults, items = _default_fields(form, plan), []
    for item in plan.items:
        default = defaults[item.link_id]
        entry = file.items.get(item.link_id)
        field, codes = (entry.field, entry.codes) if entry else (default, None)
        for theirs, ours in (codes or {}).items():
            if ours and option_by_code(item, ours) is None:
                raise InputError(f"{where}: items.{item.link_id}.codes.{theirs} must be one of: {allowed(item)}")
        if field:
            # A name that someone chose must exist: a typo in it would otherwise pass for an absent item.
            optional = field == default and item.slot not in plan.needed
            items.append(ItemField(item, field, codes, optional, bool(entry and entry.ignore_labels)))
    scores = {rule.name: defaults[rule.name] for rule in plan.rules} if file.scores is None else file.scores
    scores = {name: field for name, field in scores.items() if field}
    default_date = redcap_name(form, "date")
    date = default_date if file.date is None else file.date
    used = Counter([*(entry.field for entry in items), *scores.values()] + [date] * (date in scores.values()))
    if twice := [field for field, count in used.items() if count > 1]:
        raise InputError(f"{where}: the field {twice[0]} is mapped twice; give each item and score its own")
    uncollected = frozenset(item.slot for item in plan.items) - {entry.item.slot for entry in items}
    plan = replace(plan, aliases=(*plan.aliases, *file.aliases), uncollected=uncollected)
    return Mapping(plan, where, form, date, date == default_date, tuple(items), scores)


def _check_keys(where: str, table: str, given: Table[str, object], known: list[str]) -> None:
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"{where}: {table}.{unknown[0]} is not in the instrument; use one of {', '.join(known)}")
