"""Turn what was typed or sent into an Answer. Errors name what is allowed, and never repeat the value."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from promsync.dates import is_fhir_date, read_date
from promsync.errors import InvalidResponseError
from promsync.instruments.extensions import NOT_APPLICABLE
from promsync.instruments.options import plain
from promsync.instruments.plan import BLANK, Answer, Item

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SYNONYMS = {"1": ("yes", "y", "true", "checked", "la33-6"), "0": ("no", "n", "false", "unchecked", "la32-8")}
_NOT_APPLICABLE = ("n/a", "n.a.", "not applicable")


def fold(text: str) -> str:
    """Text as it is compared: without letter case, odd spaces or typographic marks."""
    text = unicodedata.normalize("NFKC", text).casefold()
    for odd, usual in (("’", "'"), ("‘", "'"), ("“", '"'), ("”", '"'), ("–", "-"), ("−", "-"), ("\u200b", "")):
        text = text.replace(odd, usual)
    return " ".join(text.replace("\ufeff", "").split())


def read_number(text: str) -> float | None:
    text = fold(text)
    return plain(float(text.replace(",", "."))) if len(text) < 40 and _NUMBER.fullmatch(text) else None


def match_code(text: str, codes: Iterable[str]) -> str | None:
    """The one code that the text spells, allowing for case, spaces, and 3.0 or 3,0 for 3."""
    codes = list(codes)
    if text in codes:
        return text
    folded, number = fold(text), read_number(text)
    found = [code for code in codes if fold(code) == folded]
    if not found and number is not None:
        found = [code for code in codes if read_number(code) == number]
    return found[0] if len(found) == 1 else None


def option_by_code(item: Item, text: str) -> Answer | None:
    code = match_code(text, [option.code for option in item.options])
    found = [option for option in item.options if option.code == code]
    return found[0] if len(found) == 1 else None


def option_by_label(item: Item, text: str) -> Answer | None:
    folded = fold(text)
    found = [option for option in item.options if fold(option.display) == folded]
    if not found and item.is_yes_no:
        found = [option for option in item.options if folded in _SYNONYMS[option.code]]
    if not found and folded in _NOT_APPLICABLE:
        found = [option for option in item.options if option.code == NOT_APPLICABLE]
    return found[0] if len(found) == 1 else None


def allowed(item: Item) -> str:
    if item.options:
        return ", ".join(option.code for option in item.options) + (" (or yes, no)" if item.is_yes_no else "")
    if item.type not in ("integer", "decimal"):
        return f"a value of type {item.type}"
    limits = [f"{word} {plain(n)}" for word, n in (("at least", item.low), ("at most", item.high)) if n is not None]
    return ", ".join(["a whole number" if item.type == "integer" else "a number", *limits])


def refusal(item: Item) -> InvalidResponseError:
    return InvalidResponseError(f"is not an allowed answer; allowed: {allowed(item)}")


def from_number(item: Item, number: float) -> Answer:
    if not math.isfinite(number) or abs(number) > 1e15:
        raise refusal(item)
    number = plain(number)
    if item.options or item.type not in ("integer", "decimal"):
        return from_text(item, str(number))
    if not _in_range(item, number) or (item.type == "integer" and not isinstance(number, int)):
        raise refusal(item)
    key = "valueInteger" if item.type == "integer" else "valueDecimal"
    return Answer(str(number), number, str(number), {key: number})


def from_text(item: Item, text: str) -> Answer:
    if not (text := text.strip()):
        return BLANK
    if option := item.options and (option_by_code(item, text) or option_by_label(item, text)):
        return option
    if item.type in ("string", "text", "open-choice") and item.open:
        return Answer(text, None, text, {"valueString": text})
    if item.type in ("date", "dateTime"):
        text = text if is_fhir_date(text) else read_date(text)
        key, text = ("valueDate", text[:10]) if item.type == "date" else ("valueDateTime", text)
        return Answer(text, None, text, {key: text})
    if item.type == "time" and re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d)?", text):
        return Answer(text, None, text, {"valueTime": f"{text}:00"[:8]})
    number = read_number(text)
    if item.options or number is None or item.type not in ("integer", "decimal"):
        raise refusal(item)
    if _THOUSANDS.fullmatch(text) and _in_range(item, number * 1000):
        raise InvalidResponseError("has a comma that could mark decimals or thousands; write it without one")
    return from_number(item, number)


def several(item: Item, answers: Sequence[Answer]) -> Answer:
    """The answers to one question as one. A multiple choice weighs the sum of its choices."""
    answers = [answer for answer in answers if answer is not BLANK]
    if len(answers) <= 1:
        return answers[0] if answers else BLANK
    if not item.repeats or (item.options and len({(a.code, a.display) for a in answers}) < len(answers)):
        raise InvalidResponseError("has several answers where one is allowed")
    weights = [answer.weight for answer in answers if answer.weight is not None]
    return Answer(
        code=",".join(answer.code for answer in answers),
        weight=sum(weights) if weights else None,
        display="; ".join(answer.display for answer in answers),
        element={},
        parts=tuple(answers),
    )


def _in_range(item: Item, number: float) -> bool:
    return (item.low is None or number >= item.low) and (item.high is None or number <= item.high)
