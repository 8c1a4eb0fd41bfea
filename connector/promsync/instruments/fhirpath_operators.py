"""FHIRPath's comparisons, arithmetic, set operations and conversions, in place of fhirpathpy's."""

import operator
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

from fhirpathpy.engine.invocations import invocation_registry
from fhirpathpy.engine.nodes import FP_DateTime, FP_Quantity
from fhirpathpy.engine.util import arraify, is_number

from promsync.instruments.extensions import Json
from promsync.instruments.fhirpath_values import Amount, Moment, UnsureError, equal, equivalent, order, settled, typed

Nodes = list[Any]
_WITHIN_A_DAY = ("h", "min", "s", "ms")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def single(nodes: Nodes) -> Nodes:
    """fhirpathpy mostly answers several values with none, which the next iif() takes for false."""
    if len(nodes) > 1:
        raise UnsureError("it has several values where one is needed")
    return nodes


def _library(name: str, *arguments: Any) -> Nodes:
    return list(arraify(invocation_registry[name]["fn"](None, *arguments)))


def _equal(left: Nodes, right: Nodes) -> Nodes:
    if len(left) != len(right):
        return [False]
    outcomes = [equal(typed(one), typed(other)) for one, other in zip(left, right, strict=True)]
    return [False] if False in outcomes else [] if None in outcomes else [True]


def _equivalent(left: Nodes, right: Nodes) -> bool:
    unmatched = [typed(node) for node in right]
    for value in map(typed, left):
        place = next((i for i, other in enumerate(unmatched) if equivalent(value, other)), None)
        if place is None:
            return False
        del unmatched[place]
    return not unmatched


def _ordering(holds: Callable[[int, int], bool]) -> Callable[[Nodes, Nodes], Nodes]:
    def compare(left: Nodes, right: Nodes) -> Nodes:
        sign = order(typed(*single(left)), typed(*single(right)))
        return [] if sign is None else [holds(sign, 0)]

    return compare


def _member(sought: Nodes, nodes: Nodes) -> Nodes:
    return [any(equal(typed(node), typed(other)) for other in nodes) for node in single(sought)]


def _among(node: Any, nodes: Nodes) -> bool:
    """A set may mix anything, such as a weight and a height. What cannot be compared is distinct."""
    value = typed(node)
    for other in nodes:
        with suppress(UnsureError):
            if equal(value, typed(other)):
                return True
    return False


def _distinct(*collections: Nodes) -> Nodes:
    """Nodes stay nodes, or `.value` would find nothing. Codings that differ only in weight are both kept."""
    kept: Nodes = []
    for node in (node for collection in collections for node in collection):
        if not (node in kept if isinstance(typed(node), dict) else _among(node, kept)):
            kept.append(node)
    return kept


def _shift(name: str) -> Callable[[Nodes, Nodes], Nodes]:
    """+ or -. fhirpathpy turns a date into text, and drops the zone of a time."""

    def shift(left: Nodes, right: Nodes) -> Nodes:
        start = typed(*single(left))
        if not isinstance(start, Moment):
            return _library(name, left, right)
        day, separator, time = start.text.partition("T")
        if start.is_time or (time and typed(*single(right)).unit in _WITHIN_A_DAY):
            raise UnsureError("it changes a time of day, and only whole days can be added or taken away here")
        return [FP_DateTime(text + separator + time) for text in _library(name, [FP_DateTime(day)], right)]

    return shift


def _to_string(nodes: Nodes) -> Nodes:
    return [str(value).lower() if isinstance(value, bool) else str(value) for value in map(typed, single(nodes))]


def _to_boolean(nodes: Nodes) -> Nodes:
    values = settled(single(nodes))
    if values and is_number(values[0]):
        return [values[0] == 1] if values[0] in (0, 1) else []
    return _library("toBoolean", [str(value) for value in values])


def _to_date(nodes: Nodes) -> Nodes:
    return _library("toDate", [text.partition("T")[0] for text in _to_string(nodes)])


def _to_quantity(nodes: Nodes, unit: str | None = None) -> Nodes:
    """fhirpathpy's own rounds pounds up to whole kilograms, and gives nothing for inches."""
    values = [typed(node) for node in single(nodes)]
    if values and not isinstance(values[0], Amount):
        values = [typed(quantity) for quantity in _library("toQuantity", values)]
    return [FP_Quantity(each.converted(unit or each.unit), f"'{unit or each.unit}'") for each in values]


_CONVERSIONS: dict[str, Callable[..., Nodes]] = {
    "Boolean": _to_boolean,
    "Integer": lambda nodes: [int(value) for value in _library("toInteger", settled(single(nodes)))],
    "Decimal": lambda nodes: _library("toDecimal", single(nodes)),
    "String": _to_string,
    "Date": _to_date,
    "DateTime": lambda nodes: _library("toDateTime", _to_string(nodes)),
    "Time": lambda nodes: _library("toTime", _to_string(nodes)),
    "Quantity": _to_quantity,
}


def _converts(convert: Callable[[Nodes], Nodes]) -> Callable[[Nodes], Nodes]:
    return lambda nodes: [bool(convert(nodes))] if nodes else []


def _cut(name: str) -> Callable[..., Nodes]:
    return lambda *sides: _library(name, *map(settled, sides))


def _remainder(number: Any, divisor: Any) -> Nodes:
    """With the sign of the number, where Python's has the divisor's."""
    return [Decimal(settled(number)) % Decimal(settled(divisor))] if divisor else []


_OPERATORS: dict[str, Callable[..., Any]] = {
    "=": _equal,
    "!=": lambda *sides: [not same for same in _equal(*sides)],
    "~": _equivalent,
    "!~": lambda *sides: not _equivalent(*sides),
    **{name: _ordering(holds) for name, holds in _ORDERINGS.items()},
    "inOp": _member,
    "containsOp": lambda nodes, sought: _member(sought, nodes),
    **dict.fromkeys(("distinct", "union", "|"), _distinct),
    "isDistinct": lambda nodes: len(_distinct(nodes)) == len(nodes),
    "intersect": lambda nodes, others: _distinct([node for node in nodes if _among(node, others)]),
    "exclude": lambda nodes, others: [node for node in nodes if not _among(node, others)],
    "subsetOf": lambda nodes, others: all(_among(node, others) for node in nodes),
    "supersetOf": lambda nodes, others: all(_among(other, nodes) for other in others),
    "single": single,
    "not": lambda nodes: _library("not", single(nodes)),
    "replace": lambda nodes, old, new: [text.replace(old, new) for text in _to_string(nodes) if [] not in (old, new)],
    "take": lambda nodes, count: nodes[: max(0, int(count))],
    "skip": lambda nodes, count: nodes[max(0, int(count)) :],
    **{name: _shift(name) for name in "+-"},
    "mod": _remainder,
    **{name: _cut(name) for name in ("floor", "ceiling", "truncate", "div")},
    **{f"to{kind}": convert for kind, convert in _CONVERSIONS.items()},
    **{f"convertsTo{kind}": _converts(convert) for kind, convert in _CONVERSIONS.items()},
}


def _entry(name: str, function: Callable[..., Any]) -> Json:
    return {**invocation_registry[name], "fn": lambda _context, *arguments: function(*arguments)}


OPERATORS = {name: _entry(name, function) for name, function in _OPERATORS.items()}
