"""Write each declared scale as an SDC calculatedExpression, so that any form filler shows the same number.

Every expression stands alone, with no variable and no `weight()`, which engines support unevenly.
"""

import re
from copy import deepcopy
from decimal import Decimal
from typing import Any

from promsync.instruments import extensions as ext
from promsync.instruments.extensions import Json
from promsync.instruments.options import plain
from promsync.instruments.plan import Condition, Gate, Item, Member, Plan, Rule, Scale

# The engine's own allowance for binary fractions, which would turn an exact 6.875 into 6.87.
_NUDGE = "0.000000001"
_ALL_ITEMS = "%resource.repeat(item | answer.item)"


def drifted(plan: Plan) -> list[str]:
    """The scores whose expression is missing, or is not the one that their scale gives."""
    sources = {item["linkId"]: item for item in ext.walk(plan.questionnaire)}
    return [
        rule.name
        for rule in plan.rules
        if rule.scale and ext.values(sources[rule.name], ext.CALCULATED) != [_expression(plan, rule)]
    ]


def with_expressions(plan: Plan) -> Json:
    questionnaire = deepcopy(plan.questionnaire)
    sources = {item["linkId"]: item for item in ext.walk(questionnaire)}
    for rule in plan.rules:
        if rule.scale:
            ext.replace(sources[rule.name], ext.CALCULATED, {"valueExpression": _expression(plan, rule)})
    return questionnaire


def _expression(plan: Plan, rule: Rule) -> Json:
    assert rule.scale
    exact = _scale(plan, rule.scale)
    if rule.item.low is not None and rule.item.low >= 0:
        text = f"({exact} + {_NUDGE}).round(2)"
    else:
        text = f"({exact}).select(($this + iif($this < 0, -{_NUDGE}, {_NUDGE})).round(2))"
    return {"language": "text/fhirpath", "expression": text}


def _scale(plan: Plan, scale: Scale) -> str:
    values, count = _values(plan, scale.members), len(scale.members)
    low, high = scale.sum_range or (0, 0)
    formula = {
        "sum": f"{values}.sum()",
        "mean": f"{values}.avg()",
        "prorated-sum": f"{values}.avg() * {count}",
        "0-100": f"({values}.avg() * {count} - {_number(low)}) * 100 / {_number(high - low)}",
    }[scale.method]
    required = tuple(member for member in scale.members if member.required)
    tests = [f"{_values(plan, required)}.count() = {len(required)}"] if required else []
    if scale.min_answered > max(1, len(required)) or scale.method == "sum":
        tests.append(f"{values}.count() >= {scale.min_answered}")
    return f"iif({' and '.join(tests)}, {formula}, {{}})" if tests else formula


def _values(plan: Plan, members: tuple[Member, ...]) -> str:
    """The members' values as one collection. `combine` keeps equal values, which `|` would drop."""
    alike: dict[tuple[str, str, str, str], list[str]] = {}
    for member in members:
        item = plan.at(member.slot)
        turn = f".select({_number(member.turn)} - $this)" if member.turn is not None else ""
        alone = item.link_id if item.repeats or _scale_at(plan, item) else ""
        alike.setdefault(
            (alone, _items_down_to(plan, item), _enabled(plan, item.slot), _weights(item) + turn), []
        ).append(item.link_id)
    parts = []
    for (_, items, enabled, steps), link_ids in alike.items():
        item = plan.by_link_id[link_ids[0]]
        if scale := _scale_at(plan, item):
            part = f"({_scale(plan, scale)}){steps.removeprefix(_weights(item))}"
        else:
            part = _answers(link_ids, items) + steps
        if item.repeats:
            total = f"{_answers(link_ids, items)}{_weights(item)}"
            part = f"iif({total}.exists(), {total}.sum(), {{}}){steps.removeprefix(_weights(item))}"
        parts.append(f"iif({enabled}, {part}, {{}})" if enabled else part)
    return parts[0] + "".join(f".combine({part})" for part in parts[1:])


def _scale_at(plan: Plan, item: Item) -> Scale | None:
    return plan.rules[item.slot - len(plan.items)].scale if item.slot >= len(plan.items) else None


def _items_down_to(plan: Plan, item: Item) -> str:
    """The response's items, as deep as this one lies. `repeat` is slow enough to make a long form lag."""
    if any(node.link_id == item.link_id for node in plan.tree):
        return "%resource.item"
    if any(node.link_id == item.link_id for group in plan.tree if group.slot is None for node in group.children):
        return "%resource.item.combine(%resource.item.item)"
    return _ALL_ITEMS


def _answers(link_ids: list[str], items: str) -> str:
    if len(link_ids) > 3 and all(re.fullmatch(r"\w+", link_id, re.ASCII) for link_id in link_ids):
        return f"{items}.where(linkId.matches('^({'|'.join(link_ids)})$')).answer"
    return f"{items}.where({' or '.join(f'linkId = {_string(link_id)}' for link_id in link_ids)}).answer"


def _codes(item: Item) -> str:
    return ".valueCoding.code" if "valueCoding" in item.options[0].element else ".value.select(toString())"


def _weights(item: Item) -> str:
    if item.type == "boolean":
        return ".valueBoolean.select(iif($this, 1, 0))"
    weighted = {option.code: option.weight for option in item.options if option.weight is not None}
    if not weighted:
        return ".value"
    if all(code == _number(weight) for code, weight in weighted.items()):
        others = "".join(f".where($this != {_string(o.code)})" for o in item.options if o.weight is None)
        return f"{_codes(item)}{others}.select(toDecimal())"
    choice = "{}"
    for code, weight in reversed(weighted.items()):
        choice = f"iif($this = {_string(code)}, {_number(weight)}, {choice})"
    return f"{_codes(item)}.select({choice})"


def _enabled(plan: Plan, slot: int) -> str:
    """A test that the item counts, for fillers that leave a stale answer in a disabled item."""
    tests = []
    for gate in plan.steps:
        if isinstance(gate, Gate) and slot in gate.slots:
            if gate.conditions:
                joint = " and " if gate.needs_all else " or "
                tests.append(f"({joint.join(_condition(plan, condition) for condition in gate.conditions)})")
            # An expression that leans on its own place in the form cannot be moved; the filler applies it.
            text = gate.expression.text if gate.expression and not gate.expression.variables else ""
            if "%resource" in text and "%context" not in text and "%qitem" not in text:
                tests.append(f"({text}).exists($this = true)")
    return " and ".join(tests)


def _condition(plan: Plan, condition: Condition) -> str:
    item = plan.at(condition.slot)
    return comparison(
        item.link_id, condition.operator, condition.expected, _enabled(plan, item.slot), _items_down_to(plan, item)
    )


def comparison(link_id: str, operator: str, expected: Any, enabled: str = "", items: str = _ALL_ITEMS) -> str:
    """One enableWhen condition in FHIRPath. `enabled` tests whether the question itself counts."""
    answers = f"iif({enabled}, {_answers([link_id], items)}, {{}})" if enabled else _answers([link_id], items)
    if operator == "exists":
        return f"{answers}.exists()" if expected else f"{answers}.empty()"
    path = "value"
    if isinstance(expected, dict):
        path, expected = (
            ("value.value", expected["value"]) if "value" in expected else ("value.code", expected.get("code"))
        )
    if isinstance(expected, str):
        path, literal = f"{path}.toString()", _string(expected)
    else:
        literal = str(expected).lower() if isinstance(expected, bool) else _number(expected)
    if operator == "!=":
        return f"{answers}.where({path} = {literal}).empty()"
    return f"{answers}.where({path} {operator} {literal}).exists()"


def _number(number: float) -> str:
    return format(Decimal(str(plain(number))), "f")


def _string(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"
