"""Evaluate FHIRPath with fhirpathpy, mended where it differs from the specification and from SDC."""

from collections.abc import Callable
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from fhirpathpy.engine import do_eval
from fhirpathpy.engine.invocations import invocation_registry
from fhirpathpy.engine.nodes import ResourceNode
from fhirpathpy.engine.util import get_data
from fhirpathpy.models import models

from promsync.instruments.extensions import WEIGHTS, Json, find
from promsync.instruments.options import stated_weight

WITH_LINK_ID = "where linkId"
CONSTANTS = {"ucum": "http://unitsofmeasure.org", "sct": "http://snomed.info/sct", "loinc": "http://loinc.org"}
Nodes = list[Any]
Lambda = Callable[[Any], Nodes]


def evaluate(tree: Json, focus: Any, variables: dict[str, Any], weights: dict[int, float | None]) -> Nodes:
    """`weights` is keyed by the id() of answers and their values. None marks a weight that we cannot know."""
    context = {
        "dataRoot": [focus],
        "vars": {**CONSTANTS, **variables, "context": focus},
        "model": models["r4"],
        "userInvocationTable": _MENDED,
        "weights": weights,
    }
    return list(do_eval(context, [focus], tree))


def response_item(item: Json) -> Any:
    """Give an item its type, without which `answer.value` finds nothing."""
    return ResourceNode.create_node(item, "QuestionnaireResponse.item")


def unwrap(nodes: Nodes) -> list[Any]:
    return [get_data(node) for node in nodes]


def _settled(value: Any) -> Any:
    """As it is compared or cut: 1/3 × 3 is 1, and a Coding is the same with or without a weight on it."""
    if isinstance(value, list):
        return [_settled(each) for each in unwrap(value)]
    if isinstance(value, Decimal) and value.is_finite() and abs(value) < 10**15 and value != round(value, 12):
        return Decimal(format(round(value, 12).normalize(), "f"))
    if isinstance(value, dict) and "extension" in value:
        others = [each for each in value["extension"] if each.get("url") not in WEIGHTS]
        return {key: each for key, each in {**value, "extension": others}.items() if each != []}
    return value


def _numbers(nodes: Nodes) -> list[Any]:
    numbers = unwrap(nodes)
    if not all(isinstance(n, int | Decimal) and not isinstance(n, bool) for n in numbers):
        raise TypeError("not a number")
    return numbers


def _weight(context: Json, nodes: Nodes) -> Nodes:
    found = []
    for node in nodes:
        data = node.data if isinstance(node, ResourceNode) else node
        if id(data) in context["weights"]:
            weight = context["weights"][id(data)]
            if weight is None:
                raise LookupError("the weight is in a value set that the Questionnaire does not contain")
        else:
            weight = stated_weight(data) if isinstance(data, dict) else None
        if weight is not None:
            found.append(get_data(weight))
    return found


def _aggregate(combine: Callable[[list[Any]], Any]) -> Json:
    # An empty collection has no sum. fhirpathpy says 0, which is the silent zero that we must never give.
    return {"fn": lambda _, nodes: [combine(_numbers(nodes))] if nodes else []}


def _round(_: Json, nodes: Nodes, places: Any = 0) -> Nodes:
    if not nodes:
        return []
    (number,) = _settled(_numbers(nodes))
    return [Decimal(number).quantize(Decimal(1).scaleb(-int(places)), ROUND_HALF_UP)]


def _where(context: Json, nodes: Nodes, test: Lambda) -> Nodes:
    kept = []
    for context["$index"], node in enumerate(nodes):
        result = test(node)
        if result and get_data(result[0]) is not False:
            kept.append(node)
    return kept


def _with_link_id(_: Json, nodes: Nodes, link_ids: frozenset[str]) -> Nodes:
    return [node for node in nodes if isinstance(data := get_data(node), dict) and data.get("linkId") in link_ids]


def _single(_: Json, nodes: Nodes) -> Nodes:
    if len(nodes) > 1:
        raise ValueError("single() of several values")
    return nodes


def _distinct(_: Json, *collections: Nodes) -> Nodes:
    """fhirpathpy's own loses each element's type, after which `.value` silently finds nothing."""
    kept: Nodes = []
    for node in (node for collection in collections for node in collection):
        if get_data(node) not in unwrap(kept):
            kept.append(node)
    return kept


def _equal(context: Json, left: Nodes, right: Nodes) -> Nodes:
    """fhirpathpy's own compares only the first element of each side, and a binary 5.7 with a decimal one."""
    if len(left) != len(right):
        return [False]
    outcomes = [
        invocation_registry["="]["fn"](context, [one], [other])
        for one, other in zip(_settled(left), _settled(right), strict=True)
    ]
    return [False] if [False] in outcomes else [True] if all(outcomes) else []


def _on_values(function: Json) -> Json:
    return {**function, "fn": lambda context, *sides: function["fn"](context, *map(_settled, sides))}


def _ordering(function: Json) -> Json:
    """Only numbers are unwrapped: dates and quantities are known by their nodes."""

    def settle(nodes: Nodes) -> Nodes:
        return [_settled(value) if isinstance(value := get_data(node), Decimal) else node for node in nodes]

    return {**function, "fn": lambda context, *sides: function["fn"](context, *map(settle, sides))}


def _power(_: Json, nodes: Nodes, exponent: Any) -> Nodes:
    """fhirpathpy's own gives nothing for a negative number or a fractional exponent."""
    if not nodes or exponent == []:
        return []
    (number,) = _numbers(nodes)
    if (number < 0 and exponent != int(exponent)) or (number == 0 and exponent < 0):
        return []
    return [Decimal(number) ** Decimal(exponent) if exponent else 1]


def _remainder(_: Json, number: Any, divisor: Any) -> Nodes:
    """With the sign of the number, where Python's has the divisor's."""
    return [Decimal(number) % Decimal(divisor)] if divisor else []


def _extension(_: Json, nodes: Nodes, url: str) -> Nodes:
    """fhirpathpy's own gives only the first with the URL."""
    found = [each for data in unwrap(nodes) if isinstance(data, dict) for each in find(data, url)]
    return [ResourceNode.create_node(each, "Extension") for each in found]


def _to_string(_: Json, nodes: Nodes) -> Nodes:
    return [str(value).lower() if isinstance(value, bool) else str(value) for value in _settled(_single(_, nodes))]


def _iif(context: Json, nodes: Nodes, test: Lambda, then: Lambda, otherwise: Lambda | None = None) -> Nodes:
    outcome = unwrap(_single(context, test(nodes)))
    if outcome and outcome[0] is not False:
        return then(nodes)
    return otherwise(nodes) if otherwise else []


def _define_variable(context: Json, nodes: Nodes, name: str, value: Lambda | None = None) -> Nodes:
    context["vars"][name] = value(nodes) if value else nodes
    return nodes


def _keeping_focus(function: Json) -> Json:
    """fhirpathpy leaves `$this` on the last element that a function visited, which misleads the next one."""

    def call(context: Json, nodes: Nodes, *arguments: Any) -> Any:
        focus = context.get("$this", context["dataRoot"])
        result = function["fn"](context, nodes, *arguments)
        context["$this"] = focus
        return result

    return {**function, "fn": call}


_MENDED: dict[str, Json] = {
    "weight": {"fn": _weight},
    "ordinal": {"fn": _weight},
    "sum": _aggregate(sum),
    "min": _aggregate(min),
    "max": _aggregate(max),
    "avg": _aggregate(lambda numbers: Decimal(sum(numbers)) / len(numbers)),
    "round": {"fn": _round, "arity": {0: [], 1: ["Integer"]}},
    "single": {"fn": _single},
    "toString": {"fn": _to_string},
    "power": {**invocation_registry["power"], "fn": _power},
    "mod": _on_values({**invocation_registry["mod"], "fn": _remainder}),
    **{
        name: _on_values(invocation_registry[name])
        for name in ("inOp", "containsOp", "~", "!~", "subsetOf", "supersetOf", "floor", "ceiling", "truncate", "div")
    },
    **{name: _ordering(invocation_registry[name]) for name in ("<", "<=", ">", ">=")},
    "extension": {**invocation_registry["extension"], "fn": _extension},
    "=": {**invocation_registry["="], "fn": _equal},
    "!=": {**invocation_registry["!="], "fn": lambda *arguments: [not same for same in _equal(*arguments)]},
    **{name: {**invocation_registry[name], "fn": _distinct} for name in ("distinct", "union", "|")},
    "where": _keeping_focus({"fn": _where, "arity": {1: ["Expr"]}}),
    "iif": _keeping_focus({**invocation_registry["iif"], "fn": _iif}),
    "defineVariable": _keeping_focus({"fn": _define_variable, "arity": {1: ["String"], 2: ["String", "Expr"]}}),
    # The original prints the values, which are answers.
    "trace": {"fn": lambda _, nodes, *__: nodes, "arity": {1: ["String"], 2: ["String", "Expr"]}},
    WITH_LINK_ID: {"fn": _with_link_id, "arity": {1: ["Identifier"]}},
    **{name: _keeping_focus(invocation_registry[name]) for name in ("select", "repeat", "exists", "all", "aggregate")},
}
FUNCTIONS: dict[str, Json] = {**invocation_registry, **_MENDED}
