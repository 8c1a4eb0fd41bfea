"""One meaning of "equal" and "less than" for FHIRPath values. fhirpathpy has a different one in each function."""

import re
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal
from typing import Any, NamedTuple

from fhirpathpy.engine.nodes import FP_DateTime, FP_Quantity, FP_Time
from fhirpathpy.engine.util import get_data, is_number

from promsync.instruments.extensions import WEIGHTS
from promsync.instruments.units import GRAMS, METRES, SECONDS

_MOMENT_TYPES = ("date", "dateTime", "instant", "time")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)$")


class UnsureError(Exception):
    """Any result would be a guess. The message is safe to show: it repeats no answer."""


class Moment(NamedTuple):
    """A date, a time of day, or both, as it was written."""

    text: str
    is_time: bool = False

    def __str__(self) -> str:
        return self.text


class Amount(NamedTuple):
    value: Decimal
    unit: str

    def __str__(self) -> str:
        return f"{self.value} '{self.unit}'"

    def converted(self, unit: str) -> Decimal:
        if unit == self.unit:
            return self.value
        for sizes in (GRAMS, METRES, SECONDS):
            if unit in sizes and self.unit in sizes:
                return self.value * sizes[self.unit] / sizes[unit]
        raise UnsureError("it needs a conversion between units that is not known here")


def settled(node: Any) -> Any:
    """As it is compared or cut: 1/3 × 3 is 1, and a Coding is the same with or without a weight on it."""
    value = get_data(node)
    if isinstance(value, list):
        return [settled(each) for each in value]
    if isinstance(value, Decimal) and value.is_finite() and abs(value) < 10**15 and value != round(value, 12):
        return Decimal(format(round(value, 12).normalize(), "f"))
    if isinstance(value, dict) and "extension" in value:
        others = [each for each in value["extension"] if each.get("url") not in WEIGHTS]
        return {key: each for key, each in {**value, "extension": others}.items() if each != []}
    return value


def typed(node: Any) -> Any:
    """In a resource a date is only a string, and a quantity only an object. Their nodes know better."""
    value, kind = settled(node), getattr(node, "path", None)
    if isinstance(value, FP_DateTime | FP_Time):
        return Moment(value.asStr, isinstance(value, FP_Time))
    if kind in _MOMENT_TYPES and isinstance(value, str):
        return Moment(value, kind == "time")
    if isinstance(value, FP_Quantity):
        unit = FP_Quantity.timeUnitsToUCUM.get(value.unit, value.unit).strip("'")
        return Amount(Decimal(value.value), unit if unit in SECONDS or "'" in value.unit else value.unit.rstrip("s"))
    if kind == "Quantity" and "value" in value and "comparator" not in value:
        return Amount(Decimal(get_data(value["value"])), value.get("code") or value.get("unit") or "1")
    return value


def order(left: Any, right: Any) -> int | None:
    """-1, 0 or 1 for two typed values. None when one is too vague to tell, as 2020 is beside 2020-06."""
    if isinstance(left, Moment) and isinstance(right, Moment) and left.is_time == right.is_time:
        return _order_in_time(left.text, right.text)
    if isinstance(left, Amount) and isinstance(right, Amount):
        return _sign(settled(left.converted(right.unit)), settled(right.value))
    if (is_number(left) and is_number(right)) or (isinstance(left, str) and isinstance(right, str)):
        return _sign(left, right)
    raise UnsureError("it compares values of different types")


def equal(left: Any, right: Any) -> bool | None:
    kinds = [next((kind for kind in (Moment, Amount, bool) if isinstance(each, kind)), None) for each in (left, right)]
    if Moment in kinds and (isinstance(left, str) or isinstance(right, str)):
        raise UnsureError("it compares a date or time with text; write it as @2020-01-31, or use toString()")
    if kinds[0] is not kinds[1]:  # In Python, true is 1.
        return False
    if kinds[0] in (Moment, Amount):
        sign = order(left, right)
        return None if sign is None else sign == 0
    return bool(left == right)


def equivalent(left: Any, right: Any) -> bool:
    if isinstance(left, str) and isinstance(right, str):
        return left.lower().split() == right.lower().split()
    if isinstance(left, Amount) and isinstance(right, Amount):
        return equivalent(settled(left.converted(right.unit)), right.value)
    if is_number(left) and is_number(right):
        places = min(max(0, -int(Decimal(each).normalize().as_tuple().exponent)) for each in (left, right))
        return rounded(left, places) == rounded(right, places)
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(equivalent(settled(left[key]), settled(right[key])) for key in left)
    return equal(left, right) is True


def rounded(number: int | Decimal, places: int) -> Decimal:
    return Decimal(number).quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP)


def _sign(left: Any, right: Any) -> int:
    return int(left > right) - int(left < right)


def _order_in_time(left: str, right: str) -> int | None:
    if _ZONE.search(left) and _ZONE.search(right):
        return _sign(datetime.fromisoformat(left), datetime.fromisoformat(right))
    # With no zone on one side, each is taken as written, so that this machine's zone plays no part.
    ours, theirs = ([*map(Decimal, re.findall(r"[\d.]+", _ZONE.sub(r"\1", text)))] for text in (left, right))
    shared = min(len(ours), len(theirs))
    return _sign(ours[:shared], theirs[:shared]) or (0 if len(ours) == len(theirs) else None)
