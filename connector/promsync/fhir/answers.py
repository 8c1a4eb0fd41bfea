"""Read the answers of a QuestionnaireResponse, at any depth of groups."""

from dataclasses import dataclass, replace
from typing import Any

from orjson import dumps, loads

from promsync.errors import InvalidResponseError
from promsync.fhir.parsing import Unparsed
from promsync.instruments.extensions import Json
from promsync.instruments.extensions import walk as walk_items
from promsync.instruments.options import code_system_weight, option_from, stated_weight
from promsync.instruments.plan import BLANK, Answer, Item, Plan
from promsync.scoring import answers as parse
from promsync.scoring.values import Response

Found = list[tuple[int, Answer]]
MAX_DEPTH = 50
_MAX_REMEMBERED = 20_000
_ELEMENT_KEYS = {"id", "extension", "item", "fhir_comments"}
_ITEM_KEYS = {*_ELEMENT_KEYS, "linkId", "_linkId", "text", "_text", "definition", "_definition", "answer"}


def _loosely(link_id: str) -> str:
    return link_id.strip("/ ").casefold()


@dataclass(slots=True)
class _Reading:
    """What is learned of one response, apart from its answers."""

    response: Response
    problems: list[str]
    strays: list[str]
    remarks: int = 0
    """Goes up whenever an item does more than give an answer, which makes it unfit to be remembered."""


class AnswerReader:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._blank = [BLANK] * len(plan.items)
        self._known = {item["linkId"] for item in walk_items(plan.questionnaire)}
        self._near = {_loosely(item.link_id): item.link_id for item in plan.items}
        # These may stand once under each answer of a multiple choice. Where no score reads them, the first will do.
        multiple = (item for item in walk_items(plan.questionnaire) if item.get("repeats"))
        self._asides = {below["linkId"] for item in multiple for below in walk_items(item)}
        self._follows_author = any(rule.expression for rule in plan.rules)
        # A form has few distinct answered items. Each is checked once, and then known by its JSON.
        self._checked: dict[bytes, Found] = {}

    def fill(self, response: Response, resource: Json) -> None:
        reading = _Reading(response, [], [])
        response.answers = answers = self._blank.copy()
        try:
            for slot, answer in self._walk(resource.get("item") or [], reading, 1):
                answers[slot] = answer if answers[slot] is BLANK else self._join(slot, answers[slot], answer, reading)
        except (TypeError, AttributeError, LookupError, ValueError):
            reading.problems.append(
                "its items are not laid out as FHIR defines; correct the response where it was made"
            )
        if reading.strays:
            self._note_strays(reading)
        if reading.problems:
            response.problem = "; ".join(reading.problems)

    def _join(self, slot: int, earlier: Answer, later: Answer, reading: _Reading) -> Answer:
        item = self._plan.items[slot]
        if item.link_id in self._asides and slot not in self._plan.counted and not item.repeats:
            return earlier
        try:
            return parse.several(item, [*(earlier.parts or (earlier,)), later])
        except InvalidResponseError as error:
            reading.problems.append(f"{item.link_id} {error}")
            return earlier

    def _note_strays(self, reading: _Reading) -> None:
        response, names = reading.response, ", ".join(name[:40] for name in reading.strays[:5])
        if near := [name for name in reading.strays if _loosely(name) in self._near]:
            reading.problems.append(f"linkId {near[0]} should be spelled {self._near[_loosely(near[0])]}")
        elif response.answers == self._blank and not reading.problems:
            reading.problems.append(
                f"no answered linkId ({names}) is in {self._plan.name}; check the instrument's version"
            )
        response.warnings = (*response.warnings, f"Items that are not in the instrument were ignored: {names}.")

    def _walk(self, items: Any, reading: _Reading, depth: int) -> Found:
        found: Found = []
        for text in map(bytes if items and type(items[0]) is Unparsed else dumps, items):
            try:
                found += self._checked[text]
            except KeyError:
                remarks = reading.remarks
                found += (answers := self._read(loads(text), reading, depth))
                if reading.remarks == remarks and len(text) < 1000 and len(self._checked) < _MAX_REMEMBERED:
                    self._checked[bytes(memoryview(text))] = answers  # A copy, since orjson over-allocates.
        return found

    def _read(self, node: Json, reading: _Reading, depth: int) -> Found:
        if not node.keys() <= _ITEM_KEYS:  # A misspelt "answer" must not pass for a skipped item.
            raise ValueError
        found: Found = []
        elements = node.get("answer") or ()
        try:
            if depth > MAX_DEPTH:
                raise InvalidResponseError(f"is nested more than {MAX_DEPTH} deep, which is the limit")
            for holder in (node, *elements):
                found += self._walk(holder.get("item") or [], reading, depth + 1)
            if elements:
                found += self._take(node["linkId"], elements, reading)
        except InvalidResponseError as error:
            reading.problems.append(f"{node['linkId']} {error}")
            reading.remarks += 1
        return found

    def _take(self, link_id: str, elements: list[Json], reading: _Reading) -> Found:
        item, response = self._plan.by_link_id.get(link_id), reading.response
        if item and item.slot < len(self._blank):
            warnings = response.warnings
            answers = [self._answer(item, element, response) for element in elements]
            # An open item's weight may come from elsewhere in the response.
            reading.remarks += warnings is not response.warnings or (item.open and item.type != "integer")
            return [(item.slot, answer) for answer in answers if answer is not BLANK]
        reading.remarks += 1
        if item and (carried := next(filter(None, map(_carried, elements)), None)):
            response.carried = {**(response.carried or {}), item.slot: carried}
        elif link_id not in self._known:
            reading.strays.append(str(link_id))
        return []

    def _answer(self, item: Item, element: Json, response: Response) -> Answer:
        given = [(key, value) for key, value in element.items() if key.startswith("value") and value is not None]
        if not given:
            if not all(key in _ELEMENT_KEYS or key.startswith(("value", "_value")) for key in element):
                raise parse.refusal(item)
            return BLANK
        if len(given) > 1:
            raise InvalidResponseError("has an answer with several values")
        answer = self._value(item, *given[0], response)
        if self._follows_author and answer is not BLANK:
            answer = _with_extensions(answer, element)
        theirs = stated_weight(element)
        if theirs is None or theirs == answer.weight or answer is BLANK:
            return answer
        if answer.weight is not None or not self._follows_author:
            used = "the response's" if self._follows_author else "the Questionnaire's"
            response.warnings = (
                *response.warnings,
                f"{item.link_id} carries a weight that differs from the Questionnaire's; {used} was used.",
            )
        # SDC's weight() prefers the response's own weight. A declared scale trusts only its instrument.
        return replace(answer, weight=theirs) if self._follows_author else answer

    def _value(self, item: Item, key: str, value: Any, response: Response) -> Answer:
        if key == "valueCoding":
            return self._coding(item, value, response)
        if isinstance(value, bool):
            if not item.is_yes_no:
                raise parse.refusal(item)
            return parse.from_text(item, str(int(value)))
        if not item.options and item.type in ("choice", "open-choice", "attachment", "reference", "url", "time"):
            return replace(option_from({key: value}, None), element={key: value})
        if key == "valueQuantity":
            return _quantity(item, value)
        if isinstance(value, int | float):
            return parse.from_number(item, value)
        if isinstance(value, str):
            return parse.from_text(item, value)
        raise parse.refusal(item)

    def _coding(self, item: Item, coding: Json, response: Response) -> Answer:
        code, system = str(coding.get("code", "")), coding.get("system")
        labelled = parse.option_by_label(item, coding.get("display") or "")
        fitting = [
            o for o in item.options if not system or o.element.get("valueCoding", {}).get("system", system) == system
        ]
        option = parse.option_by_code(replace(item, options=tuple(fitting)), code) if code else labelled
        if option and labelled and labelled is not option:
            raise InvalidResponseError("has the code of one option and the display of another; check the form's codes")
        if option:
            return option
        if item.type in ("choice", "open-choice") and item.open:
            contained = [
                *(response.resource or {}).get("contained", ()),
                *self._plan.questionnaire.get("contained", ()),
            ]
            return option_from({"valueCoding": coding}, code_system_weight(coding, contained))
        if not code or (item.options and not item.is_yes_no):
            raise parse.refusal(item)
        return parse.from_text(item, code)


def _with_extensions(answer: Answer, given: Json) -> Answer:
    """An author's expression may read them."""
    element = {**answer.element, "extension": given["extension"]} if "extension" in given else answer.element
    if "valueCoding" in element and (found := given.get("valueCoding", {}).get("extension")):
        element = {**element, "valueCoding": {**element["valueCoding"], "extension": found}}
    return answer if element is answer.element else replace(answer, element=element)


def _quantity(item: Item, quantity: Json) -> Answer:
    number, unit = quantity.get("value"), quantity.get("code", quantity.get("unit"))
    if isinstance(number, bool) or not isinstance(number, int | float) or "comparator" in quantity:
        raise parse.refusal(item)
    if item.type == "quantity":
        return Answer(str(number), None, f"{number} {unit or ''}".strip(), {"valueQuantity": quantity})
    if unit and unit not in (item.unit or {}).values():
        raise InvalidResponseError(f"is not in the item's unit ({(item.unit or {}).get('code', 'none')}); convert it")
    return parse.from_number(item, number)


def _carried(element: Json) -> Answer | None:
    for key, value in element.items():
        if key.startswith("value") and value is not None:
            number = value.get("value") if isinstance(value, dict) else value
            number = parse.read_number(number) if isinstance(number, str) else number
            return option_from({key: value}, number if isinstance(number, int | float) else None)
    return None
