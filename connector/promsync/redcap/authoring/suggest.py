"""Draft a mapping from an existing project to an instrument. Every guess is marked, and a sync refuses marks."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import orjson

from promsync.instruments.plan import Item, Plan
from promsync.redcap.authoring.choices import guess_codes, likeness
from promsync.redcap.dictionary import Dictionary, Field
from promsync.redcap.mapping import redcap_name
from promsync.scoring.answers import fold

_T = TypeVar("_T")


@dataclass(frozen=True)
class _Match:
    field: Field
    doubt: str = ""


def suggest(plan: Plan, instrument: str, dictionary: Dictionary, form: str | None) -> tuple[str, int]:
    """The mapping as TOML, and the number of marks in it."""
    matches = {name: _match_form(plan, dictionary.on_form(name)) for name in ([form] if form else dictionary.forms)}
    merits = {name: _merit(plan, name, found) for name, found in matches.items()}
    form = max(merits, key=lambda name: merits[name])
    rivals = [name for name in merits if name != form and merits[name] >= 0.9 * merits[form]]
    found, fields = matches[form], dictionary.on_form(form)
    free = [
        f
        for f in fields
        if f not in [match.field for match in found.values()] and f.type == "text" and not f.calculated
    ]
    dates = [field.name for field in free if field.validation.startswith("date")]
    date = next(
        (name for name in dates if name in (f"{form}_date", redcap_name(plan.name, "date"))), next(iter(dates), None)
    )
    doubts = [f"the form could also be {', '.join(rivals[:5])}; choose with --form"] if rivals else []
    if date and not (date.endswith("_date") and len(dates) == 1):
        doubts.append(f"check that {date} is the date of the response")
    lines = ["# A draft. Check each `unsure`, correct what is wrong, then delete the mark.", "", "format = 1"]
    lines += [f"instrument = {_toml(instrument)}", f"form = {_toml(form)}", f"date = {_toml(date or False)}"]
    lines += [f"unsure = {_toml('; '.join(doubts))}"] if doubts else []
    lines += ["", "[items]", *(_item_line(plan, item, found.get(item.link_id)) for item in plan.items), "", "[scores]"]
    for rule in plan.rules:
        named = [field.name for field in free if _ends_with(field.name, rule.name)]
        key = _key(rule.name)
        lines.append(
            f"{key} = {_toml(named[0])}" if len(named) == 1 else f"# {key} = {_toml(redcap_name(form, rule.name))}"
        )
    return "\n".join(lines) + "\n", sum("unsure = " in line for line in lines)


def _merit(plan: Plan, form: str, found: dict[str, _Match]) -> float:
    items = [(plan.by_link_id[link_id], match) for link_id, match in found.items()]
    points = sum(
        (0.3 if m.doubt else 1) + (0.1 if guess_codes(item, m.field).doubt else 0.7)
        for item, m in items
        if item.slot in plan.counted
    )
    return points * (1.25 if redcap_name(plan.name).replace("_", "") in form.replace("_", "") else 1)


def _match_form(plan: Plan, fields: Sequence[Field]) -> dict[str, _Match]:
    found: dict[str, _Match] = {}

    def free(item: Item) -> list[Field]:
        taken = {match.field.name for match in found.values()}
        return [field for field in fields if field.name not in taken and _could_hold(field, item)]

    def settle(test: Callable[[Item, Field], bool], doubt: str = "") -> None:
        # Longest first, so that htn_phy_1 is not taken for phy_1.
        for item in sorted(plan.items, key=lambda item: -len(item.link_id)):
            if item.link_id not in found and len(fitting := [f for f in free(item) if test(item, f)]) == 1:
                found[item.link_id] = _Match(fitting[0], doubt)

    settle(lambda item, field: _ends_with(field.name, item.link_id))
    settle(lambda item, field: fold(field.label).strip(".?:") == fold(item.text).strip(".?:"))
    for family in _numbered([item for item in plan.items if item.link_id not in found], lambda item: item.link_id):
        # Numbers settle it only if a family of fields has exactly the same ones.
        rivals = [
            f
            for f in _numbered(free(next(iter(family.values()))), lambda field: field.name)
            if f.keys() == family.keys()
        ]
        if len(family) > 2 and len(rivals) == 1:
            found.update({item.link_id: _Match(rivals[0][number]) for number, item in family.items()})
    settle(lambda item, field: likeness(field.label, item.text) > 0.85, "matched by a similar label")
    # An item that is never scored still takes its turn, if it looks like those that are.
    scales = {tuple(o.display for o in plan.items[slot].options) for slot in plan.needed}
    for item in plan.items:
        in_turn = item.slot in plan.needed or (item.options and tuple(o.display for o in item.options) in scales)
        if item.link_id not in found and (in_turn or item.slot in plan.counted):
            same_size = [field for field in free(item) if abs(len(field.choices) - len(item.options)) <= 1]
            labelled = [field for field in same_size if not guess_codes(item, field).doubt]
            if candidates := labelled or (same_size if in_turn else []):
                found[item.link_id] = _Match(candidates[0], "matched by order alone")
    return found


def _numbered(things: Sequence[_T], name: Callable[[_T], str]) -> list[dict[int, _T]]:
    families: dict[str, dict[int, _T]] = defaultdict(dict)
    for thing in things:
        if match := re.fullmatch(r"(.*?)(\d+)(\D*)", name(thing)):
            families[f"{match[1]}#{match[3]}"][int(match[2])] = thing
    return list(families.values())


def _ends_with(field: str, link_id: str) -> bool:
    return f"_{field}".endswith(f"_{redcap_name(link_id)}")


def _could_hold(field: Field, item: Item) -> bool:
    if field.calculated or field.type in ("descriptive", "file", "sql") or (field.type == "checkbox") != item.repeats:
        return False
    return bool(item.options) or not field.choices or item.type in ("integer", "decimal")


def _item_line(plan: Plan, item: Item, match: _Match | None) -> str:
    key = _key(item.link_id)
    if match is None:
        if item.slot in plan.needed:
            return f'{key} = {{ field = false, unsure = "no field was found; name it here" }}'
        if item.slot in plan.counted:
            return f"{key} = false  # not found; name its field or checkbox column, if the project has one"
        return f"{key} = false"
    guess = guess_codes(item, match.field)
    parts = [f"field = {_toml(match.field.name)}"]
    if guess.codes is not None:
        parts.append(
            "codes = { " + ", ".join(f"{_toml(theirs)} = {_toml(ours)}" for theirs, ours in guess.codes.items()) + " }"
        )
    if doubt := "; ".join(filter(None, (match.doubt, guess.doubt))):
        parts.append(f"unsure = {_toml(doubt)}")
    value = "{ " + ", ".join(parts) + " }" if len(parts) > 1 else _toml(match.field.name)
    both = f'ours: "{item.text}"; theirs: "{match.field.label[:80]}"' if match.doubt else ""
    comment = re.sub(r"[\x00-\x1f\x7f]", " ", "; ".join(filter(None, (guess.remark, both))))
    return f"{key} = {value}" + (f"  # {comment}" if comment else "")


def _toml(value: str | bool) -> str:
    return orjson.dumps(value).decode()  # JSON's strings and booleans are TOML's too.


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
