"""FHIRPath's syntax tree, parsed strictly."""

import re
from collections.abc import Iterator
from typing import Any

from antlr4 import CommonTokenStream, InputStream, ParseTreeWalker, Token
from fhirpathpy.engine.evaluators import string_literal
from fhirpathpy.parser.ASTPathListener import ASTPathListener
from fhirpathpy.parser.generated.FHIRPathLexer import FHIRPathLexer
from fhirpathpy.parser.generated.FHIRPathParser import FHIRPathParser

from promsync.errors import InputError
from promsync.instruments.extensions import Json

# An escaped backslash stays escaped, or it would start another escape.
_ESCAPE = re.compile(r"\\(?:u(?!005[Cc])([0-9A-Fa-f]{4})|.)")


class _Strict:
    """fhirpathpy's own listener lets syntax errors pass."""

    def syntaxError(self, _parser: Any, _symbol: Any, line: int, column: int, *_: Any) -> None:
        raise InputError(f"its expression is not valid FHIRPath at line {line}, column {column + 1}")

    def __getattr__(self, _name: str) -> Any:
        return lambda *_: None


def parse(text: str) -> Json:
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
    for node in nodes_of(tree):
        if node["type"] == "StringLiteral":  # fhirpathpy reads \u0041, and not \u00e9.
            node["text"] = _ESCAPE.sub(lambda found: chr(int(found[1], 16)) if found[1] else found[0], node["text"])
    return tree


def nodes_of(node: Json) -> Iterator[Json]:
    yield node
    for child in node.get("children", ()):
        yield from nodes_of(child)


def name_of(node: Json) -> str:
    if node["type"] == "Identifier":
        return str(node["text"]).strip("`")
    return name_of(node["children"][0]) if node.get("children") else str(node["terminalNodeText"][-1])


def arguments_of(function: Json) -> list[Json]:
    return list(function["children"][1]["children"]) if len(function["children"]) > 1 else []


def strings_of(node: Json) -> list[str] | None:
    """The values of a string literal or a union of them; None for anything else."""
    nodes = list(nodes_of(node))
    wrappers = ("TermExpression", "LiteralTerm", "ParenthesizedTerm", "UnionExpression", "StringLiteral")
    if any(part["type"] not in wrappers for part in nodes):
        return None
    return [string_literal(None, None, part)[0] for part in nodes if part["type"] == "StringLiteral"]
