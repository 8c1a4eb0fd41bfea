"""Run an author's FHIRPath expression on the answers that count."""

import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from typing import Any

from promsync.errors import InvalidResponseError
from promsync.instruments import extensions as ext
from promsync.instruments import fhirpath_functions as fhirpath
from promsync.instruments.extensions import Json
from promsync.instruments.fhirpath_values import UnsureError
from promsync.instruments.options import NO, YES, option_from
from promsync.instruments.plan import BLANK, Answer, Expression, Plan, Rule
from promsync.scoring.answers import option_by_code
from promsync.scoring.scales import numeric_score
from promsync.scoring.tree import response_items
from promsync.scoring.values import Result, Score, absent

# A weight is found by the identity of its value, and Python shares small numbers and strings.
_DISTINCT: dict[type, type] = {kind: type(kind.__name__, (kind,), {}) for kind in (int, float, str)}


def is_true(expression: Expression, sheet: Result, link_id: str) -> bool:
    values = _evaluate(expression, sheet, link_id)
    if len(values) > 1 or (values and not isinstance(values[0], bool)):
        raise InvalidResponseError(f"{link_id}: its enableWhenExpression did not give true or false")
    return values == [True]


def run_expression(rule: Rule, expression: Expression, sheet: Result) -> Score:
    values = _evaluate(expression, sheet, rule.name)
    if len(values) > 1:
        raise InvalidResponseError(f"{rule.name}: its expression gave several values where one is needed")
    gaps = ", ".join(sheet.plan.at(slot).link_id for slot in rule.reads if _is_gap(sheet, slot))
    if not values:
        return absent("unknown", "its expression gave no value" + (f" (unanswered: {gaps})" if gaps else ""))
    if gaps:
        sheet.warnings.append(f"{rule.name} was computed by the form's own expression with {gaps} unanswered.")
    return _as_score(rule, values[0])


def _is_gap(sheet: Result, slot: int) -> bool:
    if slot in sheet.disabled:
        return False
    weighted = any(option.weight is not None for option in sheet.plan.at(slot).options)
    return sheet.answers[slot] is BLANK or (weighted and sheet.weights[slot] is None)


def _quantity_parts(value: Any, item_unit: Json) -> tuple[Any, Json]:
    """The number and its unit, from a FHIR Quantity, a FHIRPath quantity, or a bare number."""
    if isinstance(value, dict):
        return value.get("value"), {key: value[key] for key in ("unit", "system", "code") if key in value}
    if unit := getattr(value, "unit", None):
        return value.value, {"unit": unit.strip("'")} | (
            {"system": fhirpath.CONSTANTS["ucum"], "code": unit.strip("'")} if "'" in unit else {}
        )
    return value, {key: item_unit[key] for key in ("system", "code") if key in item_unit}


def _as_score(rule: Rule, value: Any) -> Score:
    if isinstance(value, dict) and "code" in value and "value" not in value:
        answer = option_by_code(rule.item, str(value["code"])) or option_from({"valueCoding": value}, None)
        return Score(answer.display, answer, answer.display)
    if isinstance(value, bool) and rule.item.type == "boolean":
        return Score(value, YES if value else NO, "1" if value else "0")
    if rule.item.type in ("integer", "decimal", "quantity"):
        number, unit = _quantity_parts(value, rule.item.unit or {})
        if isinstance(number, int | float | Decimal) and not isinstance(number, bool) and abs(float(number)) < 1e15:
            score = numeric_score(float(number))
            if rule.item.type != "quantity":
                return score
            return replace(
                score, answer=replace(score.answer, element={"valueQuantity": {"value": float(number), **unit}})
            )
    elif isinstance(value, str | int | Decimal):
        answer = option_by_code(rule.item, str(value)) or option_from({"valueString": str(value)}, None)
        return Score(answer.display, answer, answer.display)
    raise InvalidResponseError(f"{rule.name}: its expression did not give a value of type {rule.item.type}")


@lru_cache(maxsize=1024)
def _where_weights_are_read(expression: Expression) -> tuple[list[str], bool, bool]:
    """Some authors count on their form filler to copy each weight into the answer. Do so where they look for it."""

    def texts(each: Expression) -> str:
        return " ".join([each.text, *(texts(variable) for _, variable in each.variables)])

    text = texts(expression)
    on_coding = len(re.findall(r"(value|Coding\)?)\s*\.\s*extension", text))
    urls = [url for url in ext.WEIGHTS if url in text] or [ext.ORDINAL]
    return urls, on_coding > 0, text.count("extension") > on_coding


@lru_cache(maxsize=256)
def _labels(plan: Plan) -> dict[str, Json]:
    return {item["linkId"]: ext.labels_of(item) for item in ext.walk(plan.questionnaire)}


def _evaluate(expression: Expression, sheet: Result, link_id: str) -> list[Any]:
    weights: dict[int, float | None] = {}
    alive: list[Json] = []  # An id is only unique while its object lives.

    urls, on_coding, on_answer = _where_weights_are_read(expression)

    def element(slot: int, answer: Answer) -> Json:
        key, value = next((key, value) for key, value in answer.element.items() if key.startswith("value"))
        item = sheet.plan.at(slot)
        weighable = item.type in ("choice", "open-choice") or bool(item.options and item.type != "boolean")
        if isinstance(value, dict):
            value = dict(value)
        elif item.type == "integer" and isinstance(value, int | float) and value == int(value):
            key, value = "valueInteger", int(value)
        if weighable and type(value) in _DISTINCT:
            value = _DISTINCT[type(value)](value)
        alive.append(copy := {key: value} | {"extension": answer.element.get("extension", [])})
        if weighable and (answer.weight is not None or not item.options):
            weights[id(copy)] = weights[id(value)] = answer.weight
        if weighable and answer.weight is not None:
            for holder in [value] * (on_coding and key == "valueCoding") + [copy] * on_answer:
                others = [each for each in holder.get("extension", ()) if each.get("url") not in ext.WEIGHTS]
                holder["extension"] = others + [{"url": url, "valueDecimal": answer.weight} for url in urls]
        if not copy["extension"]:
            del copy["extension"]
        return copy

    given = sheet.response.resource or {}
    resource = {
        **given,
        "resourceType": "QuestionnaireResponse",
        "item": response_items(sheet.plan.tree, sheet.answers, element),
    }
    labels = _labels(sheet.plan)
    for item in _items(resource):
        item.update(labels[item["linkId"]])
    shared = {"resource": resource, "rootResource": resource, "questionnaire": sheet.plan.questionnaire}
    known: dict[Expression, list[Any]] = {}

    def run(each: Expression) -> list[Any]:
        if each not in known:
            focus: Any = resource
            if owner := each.owner.get("linkId"):
                found = (item for item in _items(resource) if item["linkId"] == owner)
                focus = fhirpath.response_item(next(found, {"linkId": owner}))
            variables = {name: run(variable) for name, variable in each.variables}
            scope = {**shared, "qitem": fhirpath.questionnaire_item(each.owner), **variables}
            known[each] = fhirpath.evaluate(each.tree, focus, scope, weights)
        return known[each]

    try:
        return fhirpath.unwrap(run(expression))
    except Exception as error:  # fhirpathpy raises bare Exceptions, whose text repeats the answers.
        cause = str(error) if isinstance(error, UnsureError) else "check the expression against these answers"
        raise InvalidResponseError(f"{link_id}: its expression failed; {cause}") from None


def _items(parent: Json) -> Iterator[Json]:
    for item in parent.get("item", ()):
        yield item
        for holder in (item, *item.get("answer", ())):
            yield from _items(holder)
