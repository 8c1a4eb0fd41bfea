"""The tests that a Questionnaire makes on answers: enableWhen, and the clauses of a warning."""

import operator
from collections.abc import Callable
from typing import Any

from promsync.errors import InvalidResponseError
from promsync.instruments.extensions import Json, value_of
from promsync.instruments.plan import BLANK, Answer, Caution, Clause, Condition, Item
from promsync.scoring.answers import read_number
from promsync.scoring.scales import picker
from promsync.scoring.values import Result

Test = Callable[[Result], bool]
_ORDERINGS = {">": operator.gt, "<": operator.lt, ">=": operator.ge, "<=": operator.le}


def holds(condition: Condition, sheet: Result) -> bool:
    answer, expected = sheet.answers[condition.slot], condition.expected
    if condition.operator == "exists":
        return (answer is not BLANK) == bool(expected)
    if isinstance(expected, dict) and "value" in expected:
        _check_units(sheet.plan.at(condition.slot), answer, expected)
    given = [] if answer is BLANK else [_comparable(part, expected) for part in answer.parts or (answer,)]
    if isinstance(expected, dict):
        expected = expected.get("value", expected.get("code", expected.get("display")))
    if condition.operator in ("=", "!="):
        # R4 reads != as "no answer is equal", so it holds when there is no answer.
        return (expected in given) == (condition.operator == "=")
    try:
        return any(value is not None and _ORDERINGS[condition.operator](value, expected) for value in given)
    except TypeError:
        link_id = sheet.plan.at(condition.slot).link_id
        raise InvalidResponseError(f"{link_id} cannot be compared as its enableWhen asks") from None


def _check_units(item: Item, answer: Answer, expected: Json) -> None:
    def spellings(unit: Json) -> set[str]:
        return {unit[key] for key in ("code", "unit", "display") if key in unit}

    for part in answer.parts or (answer,):
        given = spellings(part.element.get("valueQuantity", {})) or spellings(item.unit or {})
        if answer is not BLANK and given and spellings(expected) and given.isdisjoint(spellings(expected)):
            unit = expected.get("code", expected.get("unit"))
            raise InvalidResponseError(f"{item.link_id} is not in the unit of its enableWhen ({unit}); convert it")


def _comparable(answer: Answer, expected: Any) -> Any:
    value = value_of(answer.element)
    if not isinstance(value, dict):
        return round(value, 9) if isinstance(value, float) else value
    if "value" in value:
        return value["value"]
    if isinstance(expected, dict):
        systems = {coding["system"] for coding in (value, expected) if "system" in coding}
        return answer.code if len(systems) < 2 else None
    return answer.code if isinstance(expected, str) else read_number(answer.code)


def blanks_needed(caution: Caution) -> float:
    """With fewer unanswered items than this a warning cannot apply, which settles most responses at once."""
    return max({"below": 0, "answered": len(c.slots) - c.high, "gap": c.low}[c.kind] for c in caution.clauses)


def clause_test(clause: Clause) -> Test:
    pick, size, low, high = picker(clause.slots), len(clause.slots), clause.low, clause.high
    slots = frozenset(clause.slots)

    def below(sheet: Result) -> bool:
        for weight in pick(sheet.weights):  # noqa: SIM110 (a generator would double the cost)
            if weight is not None and weight < high:
                return True
        return False

    def answered(sheet: Result) -> bool:
        return low <= size - pick(sheet.answers).count(BLANK) <= high and not slots <= sheet.response.uncollected

    def gap(sheet: Result) -> bool:
        """An answer that comes after `low` unanswered items in a row."""
        run = 0
        for slot in clause.slots:
            if sheet.answers[slot] is not BLANK:
                if run >= low:
                    return True
                run = 0
            elif slot not in sheet.response.uncollected:
                run += 1
        return False

    return {"below": below, "answered": answered, "gap": gap}[clause.kind]
