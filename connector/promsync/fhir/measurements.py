"""Weight, blood pressure and the like, as a patient reported them on a form."""

from collections.abc import Iterator

from promsync.fhir.codes import UCUM, absent_reason, category
from promsync.instruments.extensions import Json
from promsync.instruments.options import plain
from promsync.instruments.plan import BLANK, Measurement
from promsync.instruments.units import GRAMS, METRES
from promsync.scoring.values import Result, round_half_up

_FEET, _INCHES = "[ft_i]", "[in_i]"
# Each unit's size in kilograms or metres.
_MASSES = {unit: float(GRAMS[unit] / GRAMS["kg"]) for unit in ("kg", "[lb_av]")}
_SIZES = _MASSES | {unit: float(METRES[unit]) for unit in ("m", "cm", _INCHES, _FEET)}
_AGREEMENT = 0.02


def measured(result: Result) -> Iterator[tuple[Measurement, Json]]:
    """Each measurement that has a value, with the elements of its Observation that are its own."""
    for measurement in result.plan.measurements:
        read = {"value": _single, "panel": _panel, "bmi": _bmi}[measurement.kind]
        if value := read(result, measurement):
            elements = {"category": category(measurement.category), "code": {"coding": [measurement.code]}, **value}
            # A result whose own date was left blank may be months old, so it does not take the form's.
            slot = measurement.date_slot
            if date := result.response.date if slot is None else result.answers[slot].code:
                elements["effectiveDateTime"] = date
            yield measurement, {**elements, "method": {"text": "Reported on a questionnaire"}}


def _quantity(value: float, unit: str) -> Json:
    return {"valueQuantity": {"value": plain(round_half_up(value)), "unit": unit, "system": UCUM, "code": unit}}


def _unit(result: Result, slot: int) -> str:
    return str((result.plan.at(slot).unit or {}).get("code"))


def _given(result: Result, measurement: Measurement) -> dict[str, float]:
    """Values by unit, with feet and inches added up. Inches with no feet are only the start of a height."""
    values = {_unit(result, slot): weight for slot in measurement.slots if (weight := result.weights[slot]) is not None}
    if _FEET in values:
        values[_INCHES] = values.pop(_FEET) * 12 + values.get(_INCHES, 0)
    elif values.get(_INCHES, 12) < 12:
        del values[_INCHES]
    return values


def _agree(values: dict[str, float]) -> bool:
    sizes = [value * _SIZES.get(unit, 1) for unit, value in values.items()]
    return max(sizes) - min(sizes) <= _AGREEMENT * max(sizes)


def _single(result: Result, measurement: Measurement) -> Json | None:
    if not (values := _given(result, measurement)):
        return None
    if not _agree(values):
        return {"dataAbsentReason": absent_reason("unknown", "given in two units, which disagree")}
    unit, value = next(iter(values.items()))
    return _quantity(value, unit)


def _panel(result: Result, measurement: Measurement) -> Json | None:
    if all(result.answers[slot] is BLANK for slot in measurement.slots):
        return None
    components = []
    for slot in measurement.slots:
        item, value = result.plan.at(slot), result.weights[slot]
        code = {"coding": list(item.codes)} if item.codes else {"text": item.text}
        unanswered = {"dataAbsentReason": absent_reason("unknown", "unanswered")}
        components.append({"code": code, **(unanswered if value is None else _quantity(value, _unit(result, slot)))})
    return {"component": components}


def _bmi(result: Result, measurement: Measurement) -> Json | None:
    values = {unit: value for unit, value in _given(result, measurement).items() if unit in _SIZES and value > 0}
    masses = {unit: value for unit, value in values.items() if unit in _MASSES}
    lengths = {unit: value for unit, value in values.items() if unit not in _MASSES}
    if not (masses and lengths and _agree(masses) and _agree(lengths)):
        return None
    kilograms, metres = (next(v * _SIZES[unit] for unit, v in given.items()) for given in (masses, lengths))
    return _quantity(kilograms / metres**2, "kg/m2")
