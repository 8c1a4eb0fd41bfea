"""REDCap branching logic as enableWhen, or as an enableWhenExpression where it mixes `and` with `or`."""

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments.calculated import comparison
from promsync.instruments.extensions import Json
from promsync.scoring.answers import match_code, read_number

_COMMENT = re.compile(r"^\s*(#|//).*$", re.MULTILINE)
_TOKEN = re.compile(
    r"""\s*(?:(?P<word>\(|\)|and\b|or\b)
    |\[(?P<field>\w+)(?:\((?P<box>[\w.-]+)\))?\]\s*(?P<operator><>|!=|<=|>=|=|<|>)\s*
     (?P<value>'[^']*'|"[^"]*"|-?\d+(?:\.\d+)?))\s*""",
    re.IGNORECASE | re.VERBOSE,
)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MAX_DEPTH = 30


@dataclass(frozen=True)
class Question:
    type: str
    codes: Mapping[str, str]
    """REDCap code to option code, for a choice."""


@dataclass(frozen=True)
class _Joined:
    word: str
    parts: list["_Joined | Json"]


def enablement(logic: str, questions: Mapping[str, Question]) -> Json:
    """The elements to add to an item."""
    text, tokens, place = _COMMENT.sub("", logic).strip(), [], 0
    while place < len(text):
        if not (token := _TOKEN.match(text, place)):
            raise InputError("it is more than comparisons of fields with values")
        tokens.append(token)
        place = token.end()
    if not tokens:
        return {}
    tokens.reverse()
    tree = _join("or", tokens, questions, 0)
    if tokens:
        raise InputError("its brackets do not match")
    if isinstance(tree, dict):
        return {"enableWhen": [tree]}
    if all(isinstance(part, dict) for part in tree.parts):
        return {"enableWhen": tree.parts, "enableBehavior": "all" if tree.word == "and" else "any"}
    expression = {"language": "text/fhirpath", "expression": _fhirpath(tree)}
    return {"extension": [{"url": ext.ENABLE_EXPRESSION, "valueExpression": expression}]}


def _join(word: str, tokens: list[re.Match[str]], questions: Mapping[str, Question], depth: int) -> _Joined | Json:
    parts: list[_Joined | Json] = []
    while True:
        part = _join("and", tokens, questions, depth) if word == "or" else _operand(tokens, questions, depth)
        parts += part.parts if isinstance(part, _Joined) and part.word == word else [part]
        if not tokens or (tokens[-1]["word"] or "").lower() != word:
            return parts[0] if len(parts) == 1 else _Joined(word, parts)
        tokens.pop()


def _operand(tokens: list[re.Match[str]], questions: Mapping[str, Question], depth: int) -> _Joined | Json:
    token = tokens.pop() if tokens else None
    if token and token["field"]:
        return _comparison(token, questions)
    if token and token["word"] == "(" and depth < _MAX_DEPTH:
        inner = _join("or", tokens, questions, depth + 1)
        if tokens and tokens.pop()["word"] == ")":
            return inner
    raise InputError("its brackets do not match")


def _comparison(token: re.Match[str], questions: Mapping[str, Question]) -> _Joined | Json:
    name, sign, value = (token["field"].lower(), token["operator"].replace("<>", "!="), token["value"].strip("'\""))
    if name not in questions:
        raise InputError(f"it reads {name}, which is not a question of this form")
    question, number = questions[name], read_number(value)
    if token["box"] and sign in ("=", "!=") and number in (0, 1):
        sign, value = "=" if (sign == "=") == (number == 1) else "!=", token["box"]
    if not value and sign in ("=", "!="):
        return {"question": name, "operator": "exists", "answerBoolean": sign == "!="}
    if not question.codes:
        if question.type in ("integer", "decimal") and number is not None:
            return {"question": name, "operator": sign, "answerDecimal": number}
        if question.type == "string" and sign in ("=", "!="):
            return {"question": name, "operator": sign, "answerString": value}
    elif sign in ("=", "!=") and (code := match_code(value, question.codes)) and question.codes[code]:
        return {"question": name, "operator": sign, "answerCoding": {"code": question.codes[code]}}
    elif sign in _ORDERINGS and number is not None and not token["box"]:
        # FHIR cannot order codes, so list the ones that pass.
        numbers = {ours: read_number(theirs) for theirs, ours in question.codes.items() if ours}
        passing = [code for code, each in numbers.items() if each is not None and _ORDERINGS[sign](each, number)]
        parts: list[_Joined | Json] = [
            {"question": name, "operator": "=", "answerCoding": {"code": c}} for c in passing
        ]
        if parts:
            return parts[0] if len(parts) == 1 else _Joined("or", parts)
    raise InputError(f"it compares {name} with a value that the field cannot have")


def _fhirpath(tree: _Joined | Json) -> str:
    if isinstance(tree, _Joined):
        return "(" + f" {tree.word} ".join(map(_fhirpath, tree.parts)) + ")"
    expected = next(value for key, value in tree.items() if key.startswith("answer"))
    return comparison(tree["question"], tree["operator"], expected)
