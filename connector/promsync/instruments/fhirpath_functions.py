"""Evaluate FHIRPath with fhirpathpy, mended where it differs from the specification and from SDC."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from fhirpathpy.engine import do_eval
from fhirpathpy.engine.invocations import invocation_registry
from fhirpathpy.engine.nodes import ResourceNode, TypeInfo
from fhirpathpy.engine.util import get_data
from fhirpathpy.models import models

from promsync.instruments.extensions import Json, find
from promsync.instruments.fhirpath_operators import OPERATORS, Nodes, single
from promsync.instruments.fhirpath_values import UnsureError, rounded, settled
from promsync.instruments.options import stated_weight

WITH_LINK_ID = "where linkId"
CONSTANTS = {"ucum": "http://unitsofmeasure.org", "sct": "http://snomed.info/sct", "loinc": "http://loinc.org"}
Lambda = Callable[[Any], Nodes]
_LOOP_STATE = ("$this", "$index", "$total")
# fhirpathpy sets this only when an `is` or `as` first runs, and until then ofType() gives other results.
TypeInfo.model = models["r4"]


def evaluate(tree: Json, focus: Any, variables: dict[str, Any], weights: dict[int, float | None]) -> Nodes:
    """`weights` is keyed by the id() of answers and their values. None marks a weight that we cannot know."""
    context = {
        "dataRoot": [focus],
        "$this": [focus],
        "vars": {**CONSTANTS, **variables, "context": focus},
        "model": models["r4"],
        "userInvocationTable": _MENDED,
        "weights": weights,
    }
    return list(do_eval(context, [focus], tree))


def response_item(item: Json) -> Any:
    """Give an item its type, without which `answer.value` finds nothing."""
    return ResourceNode.create_node(item, "QuestionnaireResponse.item")


def questionnaire_item(item: Json) -> Any:
    return ResourceNode.create_node(item, "Questionnaire.item")


def unwrap(nodes: Nodes) -> list[Any]:
    return [get_data(node) for node in nodes]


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
                raise UnsureError("the weight is in a value set that the Questionnaire does not contain")
        else:
            weight = stated_weight(data) if isinstance(data, dict) else None
        if weight is not None:
            found.append(get_data(weight))
    return found


def _aggregate(combine: Callable[[list[Any]], Any]) -> Json:
    # An empty collection has no sum. fhirpathpy says 0, which is the silent zero that we must never give.
    return {"fn": lambda _, nodes: [combine(_numbers(nodes))] if nodes else []}


def _round(_: Json, nodes: Nodes, places: Any = 0) -> Nodes:
    return [rounded(number, int(places)) for number in settled(_numbers(single(nodes)))]


def _where(context: Json, nodes: Nodes, test: Lambda) -> Nodes:
    kept = []
    for context["$index"], node in enumerate(nodes):
        result = test(node)
        if result and get_data(result[0]) is not False:
            kept.append(node)
    return kept


def _exists(context: Json, nodes: Nodes, test: Lambda | None = None) -> bool:
    return bool(_where(context, nodes, test) if test else nodes)


def _all(context: Json, nodes: Nodes, test: Lambda) -> bool:
    return len(_where(context, nodes, test)) == len(nodes)


def _with_link_id(_: Json, nodes: Nodes, link_ids: frozenset[str]) -> Nodes:
    return [node for node in nodes if isinstance(data := get_data(node), dict) and data.get("linkId") in link_ids]


def _power(_: Json, nodes: Nodes, exponent: Any) -> Nodes:
    """fhirpathpy's own gives nothing for a negative number or a fractional exponent."""
    if not nodes or exponent == []:
        return []
    (number,) = _numbers(nodes)
    if (number < 0 and exponent != int(exponent)) or (number == 0 and exponent < 0):
        return []
    return [Decimal(number) ** Decimal(exponent) if exponent else 1]


def _extension(_: Json, nodes: Nodes, url: str) -> Nodes:
    """fhirpathpy's own gives only the first with the URL."""
    found = [each for data in unwrap(nodes) if isinstance(data, dict) for each in find(data, url)]
    return [ResourceNode.create_node(each, "Extension") for each in found]


def _iif(context: Json, nodes: Nodes, test: Lambda, then: Lambda, otherwise: Lambda | None = None) -> Nodes:
    outcome = unwrap(single(test(nodes)))
    if outcome and outcome[0] is not False:
        return then(nodes)
    return otherwise(nodes) if otherwise else []


def _define_variable(context: Json, nodes: Nodes, name: str, value: Lambda | None = None) -> Nodes:
    context["vars"][name] = value(nodes) if value else nodes
    return nodes


def _keeping_focus(function: Json) -> Json:
    """fhirpathpy leaves `$this`, `$index` and `$total` as a function last set them, which misleads the next one."""

    def call(context: Json, nodes: Nodes, *arguments: Any) -> Any:
        before = {name: context.get(name) for name in _LOOP_STATE}
        result = function["fn"](context, nodes, *arguments)
        context.update(before)
        return result

    return {**function, "fn": call}


_MENDED: dict[str, Json] = {
    **OPERATORS,
    "weight": {"fn": _weight},
    "ordinal": {"fn": _weight},
    "sum": _aggregate(sum),
    "min": _aggregate(min),
    "max": _aggregate(max),
    "avg": _aggregate(lambda numbers: Decimal(sum(numbers)) / len(numbers)),
    "round": {"fn": _round, "arity": {0: [], 1: ["Integer"]}},
    "power": {**invocation_registry["power"], "fn": _power},
    "extension": {**invocation_registry["extension"], "fn": _extension},
    "exists": _keeping_focus({**invocation_registry["exists"], "fn": _exists}),
    "all": _keeping_focus({**invocation_registry["all"], "fn": _all}),
    "where": _keeping_focus({"fn": _where, "arity": {1: ["Expr"]}}),
    "iif": _keeping_focus({**invocation_registry["iif"], "fn": _iif}),
    "defineVariable": _keeping_focus({"fn": _define_variable, "arity": {1: ["String"], 2: ["String", "Expr"]}}),
    # The original prints the values, which are answers.
    "trace": {"fn": lambda _, nodes, *__: nodes, "arity": {1: ["String"], 2: ["String", "Expr"]}},
    WITH_LINK_ID: {"fn": _with_link_id, "arity": {1: ["Identifier"]}},
    **{name: _keeping_focus(invocation_registry[name]) for name in ("select", "repeat", "aggregate", "coalesce")},
}
FUNCTIONS: dict[str, Json] = {**invocation_registry, **_MENDED}
