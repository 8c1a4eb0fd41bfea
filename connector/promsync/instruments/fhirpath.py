"""Parse a FHIRPath expression strictly, and refuse on load whatever could not be evaluated later."""

from collections.abc import Iterator, Mapping
from typing import Any

from antlr4 import CommonTokenStream, InputStream, ParseTreeWalker, Token
from fhirpathpy.engine.evaluators import string_literal
from fhirpathpy.parser.ASTPathListener import ASTPathListener
from fhirpathpy.parser.generated.FHIRPathLexer import FHIRPathLexer
from fhirpathpy.parser.generated.FHIRPathParser import FHIRPathParser

from promsync.errors import InputError
from promsync.instruments.extensions import Json
from promsync.instruments.fhirpath_functions import CONSTANTS, FUNCTIONS, WITH_LINK_ID
from promsync.instruments.plan import Expression

_CLOCK = ("now", "today", "timeOfDay")
_SUPPLIED = {"resource", "rootResource", "questionnaire", "context", "qitem", *CONSTANTS}
_ITEM_STEPS = ("item", "descendants", "children", "answer")


def compile_expression(source: Json, owner: Json, scope: Mapping[str, Expression | InputError]) -> Expression:
    """`scope` holds the variables in sight. One that cannot be evaluated matters only if it is used."""
    language, text = source.get("language"), source.get("expression")
    if language != "text/fhirpath":
        known_as = "CQL, " if "cql" in str(language) else ""
        raise InputError(
            f"its expression is in {known_as}{language}, and only FHIRPath (text/fhirpath) can be evaluated; "
            "rewrite it, or declare the scale in a mapping's overlay"
        )
    if not text:
        raise InputError("its expression has no text; expressions kept in a Library cannot be evaluated")
    try:
        tree = _parse(text)
        nodes = list(_nodes(tree))
    except RecursionError:
        raise InputError("its expression is nested too deeply; split it into variables") from None
    variables = _variables(nodes, scope)
    named = [_link_ids(node) for node in nodes]
    steps = [_name(node) for node in nodes if node["type"] in ("MemberInvocation", "Functn")]
    tests = sum(map(bool, named))
    sweeps = steps.count("linkId") > tests or (not tests and any(step in _ITEM_STEPS for step in steps))
    for node in nodes:
        _check_function(node)
        _rewrite(node)
    return Expression(
        text=text,
        tree=tree,
        owner=owner,
        variables=tuple(variables.items()),
        names=frozenset().union(*named, *(variable.names for variable in variables.values())),
        sweeps=sweeps or any(variable.sweeps for variable in variables.values()),
    )


class _Strict:
    """fhirpathpy's own listener lets syntax errors pass."""

    def syntaxError(self, _parser: Any, _symbol: Any, line: int, column: int, *_: Any) -> None:
        raise InputError(f"its expression is not valid FHIRPath at line {line}, column {column + 1}")

    def __getattr__(self, _name: str) -> Any:
        return lambda *_: None


def _parse(text: str) -> Json:
    lexer = FHIRPathLexer(InputStream(text))
    tokens = CommonTokenStream(lexer)
    parser = FHIRPathParser(tokens)
    for recognizer in (lexer, parser):
        recognizer.removeErrorListeners()
        recognizer.addErrorListener(_Strict())
    parsed = parser.expression()
    if (rest := tokens.LT(1)).type != Token.EOF:
        _Strict().syntaxError(parser, rest, rest.line, rest.column)
    listener = ASTPathListener()
    ParseTreeWalker().walk(listener, parsed)
    tree: Json = listener.parentStack[0]["children"][0]
    return tree


def _nodes(node: Json) -> Iterator[Json]:
    yield node
    for child in node.get("children", ()):
        yield from _nodes(child)


def _name(node: Json) -> str:
    if node["type"] == "Identifier":
        return str(node["text"]).strip("`")
    return _name(node["children"][0]) if node.get("children") else str(node["terminalNodeText"][-1])


def _arguments(function: Json) -> list[Json]:
    return list(function["children"][1]["children"]) if len(function["children"]) > 1 else []


def _strings(node: Json) -> list[str] | None:
    """The values of a string literal or a union of them; None for anything else."""
    nodes = list(_nodes(node))
    wrappers = ("TermExpression", "LiteralTerm", "ParenthesizedTerm", "UnionExpression", "StringLiteral")
    if any(part["type"] not in wrappers for part in nodes):
        return None
    return [string_literal(None, None, part)[0] for part in nodes if part["type"] == "StringLiteral"]


def _link_ids(node: Json) -> list[str]:
    """The linkIds in a test such as `linkId = 'a'` or `linkId in ('a' | 'b')`."""
    if node["type"] in ("EqualityExpression", "MembershipExpression"):
        left, right = node["children"]
        operator = node["terminalNodeText"][0]
        if operator in ("=", "in") and left.get("text") in ("linkId", "$this.linkId"):
            return _strings(right) or []
        if operator in ("=", "contains") and right.get("text") in ("linkId", "$this.linkId"):
            return _strings(left) or []
    return []


def _variables(nodes: list[Json], scope: Mapping[str, Expression | InputError]) -> dict[str, Expression]:
    defined = {
        name
        for node in nodes
        if node["type"] == "Functn" and _name(node) == "defineVariable"
        for argument in _arguments(node)[:1]
        for name in _strings(argument) or ()
    }
    used = {}
    for name in (_name(node) for node in nodes if node["type"] == "ExternalConstant"):
        variable = scope.get(name)
        if isinstance(variable, InputError):
            raise InputError(f"variable %{name}: {variable}")
        if variable is not None:
            used[name] = variable
        elif name not in _SUPPLIED and name not in defined:
            raise InputError(f"its expression uses %{name}, which the Questionnaire does not define before it")
    return used


def _check_function(node: Json) -> None:
    if node["type"] != "Functn":
        return
    name = _name(node)
    if name in _CLOCK:
        raise InputError(f"its expression calls {name}(), so the result would change from day to day")
    if name not in FUNCTIONS:
        raise InputError(f"its expression calls {name}(), which cannot be evaluated here")
    function, count = FUNCTIONS[name], len(_arguments(node))
    if "variadic" not in function and count not in function.get("arity", (0,)):
        raise InputError(f"its expression calls {name}() with {count} arguments, which cannot be evaluated here")


def _rewrite(node: Json) -> None:
    if node["type"] == "PolarityExpression":
        # fhirpathpy negates a variable in place, and fails on an empty operand.
        node["type"] = "AdditiveExpression"
        node["children"].insert(0, {"type": "NumberLiteral", "text": "0"})
    elif node["type"] == "Functn" and _name(node) == "where" and (link_ids := _link_ids(_arguments(node)[0])):
        # Nearly all the time of a typical score goes into this one test.
        node["children"] = [
            {"type": "Identifier", "text": WITH_LINK_ID},
            {"type": "ParamList", "children": [{"type": "TermExpression", "text": frozenset(link_ids)}]},
        ]
