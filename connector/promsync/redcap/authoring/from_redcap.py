"""One form of a dictionary, and a few lines that declare its scales, as a Questionnaire and a mapping."""

import logging
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal

from pydantic import Field as Setting
from pydantic import FiniteFloat

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments import scales
from promsync.instruments.calculated import with_expressions
from promsync.instruments.compiler import compile_plan
from promsync.instruments.extensions import Json
from promsync.instruments.options import plain
from promsync.redcap.authoring.logic import Question, enablement
from promsync.redcap.dictionary import Dictionary, Field, is_no_amount
from promsync.redcap.mapping import FieldName, ScaleSection, redcap_name
from promsync.schema import Section
from promsync.scoring.answers import read_number

log = logging.getLogger(__name__)
Weight = FiniteFloat | Literal["NA", "missing"]


class DeclaredScale(ScaleSection):
    members: list[str]
    title: str | None = None
    field: FieldName | None = None
    loinc: str | None = None


class ScalesFile(Section):
    form: FieldName
    name: str | None = Setting(None, pattern=r"^[A-Za-z][A-Za-z0-9-]{0,63}$")
    title: str | None = None
    version: str = "1.0.0"
    date: FieldName | None = None
    weights: dict[str, Weight | dict[str, Weight]] = Setting(default_factory=dict)
    """By code, for every field; or by field, then by code."""
    ignore_branching: list[FieldName] = Setting(default_factory=list)
    scales: dict[str, DeclaredScale] = Setting(min_length=1)


def convert(dictionary: Dictionary, declared: ScalesFile) -> tuple[Json, dict[str, Any]]:
    fields = {field.name: field for field in dictionary.on_form(declared.form) if not field.calculated}
    name = declared.name or declared.form.replace("_", "-")[:64]
    members = {key: _expand(scale.members, fields, declared, key) for key, scale in declared.scales.items()}
    scored = {member for listed in members.values() for member in listed}
    if strays := [key for key, value in declared.weights.items() if isinstance(value, dict) and key not in fields]:
        raise InputError(f"weights.{strays[0]}: the form has no such field")
    if declared.date and declared.date not in fields:
        raise InputError(f"date: the form has no field {declared.date}")
    tested = {name for field in fields.values() for name in re.findall(r"\[(\w+)", field.branching.lower())}
    # Free text is left out unless scoring needs it: it may identify the patient.
    kept = [f for f in fields.values() if f.columns and (f.choices or f.type == "slider" or f.name in scored | tested)]
    weights = {field.name: _weights(field, declared) if field.name in scored else {} for field in kept}
    codes = {f.name: {code: _option_code(code, weights[f.name].get(code)) for code in f.choices} for f in kept}
    items = {field.name: _item(field, weights[field.name], codes[field.name], field.name in scored) for field in kept}
    questions = {key: Question(item["type"], codes[key]) for key, item in items.items()}
    for field in kept:
        _add_branching(items[field.name], field, questions, field.name in scored, declared)
    guessed = {f.name for f in kept if f.name in scored and f.choices and _given_weights(f, declared) is None}
    questionnaire = {
        "resourceType": "Questionnaire",
        "id": name,
        "url": f"{ext.BASE}/Questionnaire/{name}",
        "version": declared.version,
        "title": declared.title or name,
        "status": "active",
        "subjectType": ["Patient"],
        "item": [*items.values(), *(_score(name, key, declared, members[key], fields, guessed) for key in members)],
    }
    mapping = {
        "format": 1,
        "instrument": f"{name}.json",
        "form": declared.form,
        "date": declared.date or False,
        "items": {
            key: {"field": key, "codes": c} if any(a != b for a, b in c.items()) else key for key, c in codes.items()
        },
        "scores": {
            key: redcap_name(name, key) if s.field is None else s.field or False for key, s in declared.scales.items()
        },
    }
    return with_expressions(compile_plan(questionnaire)), mapping


def _expand(names: list[str], fields: Mapping[str, Field], declared: ScalesFile, key: str) -> list[str]:
    """`first..last` stands for those fields and all between them."""
    order, expanded = [name for name, field in fields.items() if field.columns], []
    for name in names:
        first, _, last = (part.strip() for part in name.partition(".."))
        if name in declared.scales:
            expanded.append(name)
        elif first in order and (last or first) in order[order.index(first) :]:
            expanded += order[order.index(first) : order.index(last or first) + 1]
        else:
            raise InputError(
                f"scales.{key}: {name} is not a field of the form, or a range of them. "
                f"In order, they are {', '.join(order)}"
            )
    return expanded


def _given_weights(field: Field, declared: ScalesFile) -> dict[str, Weight] | None:
    own = declared.weights.get(field.name)
    shared = {code: w for code, w in declared.weights.items() if code in field.choices and not isinstance(w, dict)}
    return {**shared, **own} if isinstance(own, dict) else shared or None


def _weights(field: Field, declared: ScalesFile) -> dict[str, Weight]:
    given, cause = _given_weights(field, declared), ""
    if given is None:
        numbers = {code: number for code in field.choices if (number := read_number(code)) is not None}
        # A 9 after 0 to 3, or a "Don't know" at the end, is a code and no amount.
        even = all(high - low == 1 for low, high in pairwise(sorted(numbers.values())))
        cause = "".join(f' ("{label}" is no amount)' for label in field.choices.values() if is_no_amount(label))
        given = dict(numbers) if even and not cause else {}
    if lacking := [code for code in field.choices if code not in given]:
        raise InputError(
            f"weights: {field.name} has the code {', '.join(lacking)}, and codes are not weights{cause}. "
            'Under [weights], give each a number, "NA" for not applicable, or "missing"'
        )
    return given


def _option_code(code: str, weight: Weight | None) -> str:
    return {"NA": ext.NOT_APPLICABLE, "missing": ""}.get(str(weight), code)


def _item(field: Field, weights: Mapping[str, Weight], codes: Mapping[str, str], scored: bool) -> Json:
    item: Json = {"linkId": field.name, "text": field.label or field.name, "type": "string"}
    if field.choices:
        options: dict[str, Json] = {}
        for code, label in field.choices.items():
            option = {"valueCoding": {"code": codes[code], "display": label or code}}
            if isinstance(weight := weights.get(code), int | float):
                ext.replace(option, ext.ORDINAL, {"valueDecimal": plain(weight)})
            options.setdefault(codes[code], option)
        item |= {"type": "choice", "answerOption": [option for code, option in options.items() if code]}
        return item | {"repeats": True} if field.type == "checkbox" else item
    if field.type == "slider" or field.validation.startswith(("integer", "number")):
        item["type"] = "integer" if field.type == "slider" or field.validation == "integer" else "decimal"
        for url, text in zip((ext.MINIMUM, ext.MAXIMUM), field.limits, strict=True):
            # REDCap's limits are only advice, so a value past them matters only if it would enter a score.
            if scored and (limit := read_number(text)) is not None:
                ext.replace(item, url, {"valueInteger" if isinstance(limit, int) else "valueDecimal": limit})
    return item


def _add_branching(
    item: Json, field: Field, questions: Mapping[str, Question], scored: bool, declared: ScalesFile
) -> None:
    if field.name in declared.ignore_branching:
        return
    try:
        added = enablement(field.branching, questions)
    except InputError as error:
        problem = f"the branching logic of {field.name} cannot be carried over: {error}"
        if scored:
            raise InputError(f"{problem}. List the field under ignore_branching to count its answer always") from None
        log.warning("%s; the item is always enabled", problem)
        return
    if extensions := added.pop("extension", None):
        item.setdefault("extension", []).extend(extensions)
    item.update(added)


def _score(
    name: str, key: str, declared: ScalesFile, members: list[str], fields: Mapping[str, Field], guessed: set[str]
) -> Json:
    scale = declared.scales[key]
    settings = {
        "method": "sum",
        **scale.model_dump(include={*scales.PARTS, "bands"}, exclude_none=True),
        "members": members,
    }
    for part in ("reversed", "required"):
        if part in settings:
            settings[part] = _expand(settings[part], fields, declared, key)
    elsewhere = [_expand(other.reversed or [], fields, declared, each) for each, other in declared.scales.items()]
    if scale.reversed is None and (turned := [m for m in members if any(m in listed for listed in elsewhere)]):
        raise InputError(
            f"scales.{key}: another scale reverses {', '.join(turned)}; "
            "list it under reversed here too, or set reversed = []"
        )
    declaration: Json = {"url": ext.SCALE}
    scales.declare(declaration, settings)
    if guessed.intersection(members):
        listed = {
            ", ".join(f"{label} = {code}" for code, label in fields[m].choices.items())
            for m in guessed.intersection(members)
        }
        log.warning(
            "%s: codes were taken as weights (%s). If that is wrong, give [weights]", key, "; ".join(sorted(listed))
        )
        scales.assume(declaration, "weights", "each choice's numeric code is its weight.")
    codes = [{"system": "http://loinc.org", "code": scale.loinc}] if scale.loinc else []
    return {
        "linkId": key,
        "text": scale.title or key.replace("_", " ").capitalize(),
        "type": "decimal",
        "readOnly": True,
        "code": [*codes, {"system": f"{ext.BASE}/CodeSystem/score", "code": f"{name}-{key}"}],
        "extension": [declaration],
    }
