"""Guess which option each choice of a REDCap field stands for."""

import re
from dataclasses import dataclass
from difflib import SequenceMatcher

from promsync.instruments.extensions import NOT_APPLICABLE
from promsync.instruments.plan import Answer, Item
from promsync.redcap.dictionary import Field
from promsync.redcap.fit import slider_options
from promsync.scoring.answers import fold, option_by_code, option_by_label, read_number


@dataclass(frozen=True)
class CodeGuess:
    codes: dict[str, str] | None
    """None when the field's codes are the options' own."""
    remark: str = ""
    doubt: str = ""


def likeness(one: str, other: str) -> float:
    return SequenceMatcher(None, fold(one)[:200], fold(other)[:200]).ratio()


def guess_codes(item: Item, field: Field) -> CodeGuess:
    if not item.options:
        return CodeGuess(None)
    if not field.choices:
        fits = field.limits == (str(item.low), str(item.high))
        if fits and field.type == "slider":
            return _slider(item, field)
        return CodeGuess(
            None, doubt="" if fits else f"the field has no choices; check that it runs from {item.low} to {item.high}"
        )
    by_label = {code: _labelled(item, label) for code, label in field.choices.items()}
    known = {code: option.code for code, option in by_label.items() if option}
    if len(set(known.values())) == len(by_label):
        return _described(known, "")
    unweighted = {code: ours for code, ours in known.items() if ours == NOT_APPLICABLE}
    theirs = [code for code in field.choices if code not in unweighted]
    ours = [option for option in item.options if option.code != NOT_APPLICABLE]
    if len(theirs) != len(ours):
        codes = {code: known.get(code, "") for code in field.choices}
        strays = ", ".join(code for code in field.choices if code not in known) or "some choices"
        return _described(codes, f'no option matches {strays}; "" takes a code as unanswered')

    def fit(options: list[Answer]) -> float:
        return sum(likeness(field.choices[code], option.display) for code, option in zip(theirs, options, strict=True))

    # With no label to go by, the order of the numbers is a better guess than the order of the list.
    if all(read_number(code) is not None for code in theirs):
        theirs.sort(key=lambda code: read_number(code) or 0)
        ours.sort(key=lambda option: option.weight or 0)
    options = ours[::-1] if fit(ours[::-1]) > fit(ours) + 0.25 else ours
    codes = {code: option.code for code, option in zip(theirs, options, strict=True)}
    return _described(
        codes | unweighted, "the labels differ from the options, so these were matched by order; check the direction"
    )


def _slider(item: Item, field: Field) -> CodeGuess:
    if not (shown := slider_options(item, field)):
        return CodeGuess(None, doubt=f'check that the slider starts at "{item.options[0].display}"')
    positions = sorted(shown, key=lambda option: option.weight or 0)
    return _described({position.code: option.code for position, option in zip(positions, shown, strict=True)}, "")


def _labelled(item: Item, label: str) -> Answer | None:
    """Labels are often numbered, as in "3 - Agree" or a bare "3"."""
    numbering = re.match(r"(\d+)(?![\d.]*\s*[-–]\s*\d)[\s.=:()–-]*", label)
    number, words = (numbering[1], label[numbering.end() :].rstrip(" )")) if numbering else ("", label)
    option = option_by_label(item, label) or (option_by_label(item, words) if words else None)
    if option is None and number and (numbered := option_by_code(item, number)):
        # A number settles it only on a scale whose points are themselves numbers, and no word contradicts it.
        shown = re.fullmatch(rf"{re.escape(numbered.code)}(?: \((.*)\))?", numbered.display)
        if shown and (not words or not shown[1] or re.search(rf"\b{re.escape(shown[1])}\b", fold(words))):
            return numbered
    return option


def _described(codes: dict[str, str], doubt: str) -> CodeGuess:
    if all(theirs == ours for theirs, ours in codes.items()):
        return CodeGuess(None, doubt=doubt)
    pairs = sorted(
        (a, b)
        for a, b in ((read_number(x), read_number(y)) for x, y in codes.items())
        if a is not None and b is not None
    )
    remark = ""
    if len(pairs) > 1 and len({a + b for a, b in pairs}) == 1:
        remark = "the options are stored in reverse"
    elif len(pairs) > 1 and len({a - b for a, b in pairs}) == 1 and pairs[0][0] != pairs[0][1]:
        remark = f"a {pairs[0][1]}–{pairs[-1][1]} scale is stored as {pairs[0][0]}–{pairs[-1][0]}"
    return CodeGuess(codes, remark, doubt)
