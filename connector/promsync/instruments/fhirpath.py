"""Compile a FHIRPath expression, and refuse on load whatever could not be evaluated later."""

from collections.abc import Mapping

from promsync.errors import InputError
from promsync.instruments.extensions import Json
from promsync.instruments.fhirpath_functions import CONSTANTS, FUNCTIONS, WITH_LINK_ID
from promsync.instruments.plan import Expression
from promsync.instruments.syntax import arguments_of, name_of, nodes_of, parse, strings_of

_CLOCK = ("now", "today", "timeOfDay")
_SUPPLIED = {"resource", "rootResource", "questionnaire", "context", "qitem", *CONSTANTS}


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
        tree = parse(text)
        nodes = list(nodes_of(tree))
    except RecursionError:
        raise InputError("its expression is nested too deeply; split it into variables") from None
    variables = _variables(nodes, scope)
    named = [_link_ids(node) for node in nodes]
    for node in nodes:
        _check_function(node)
        _rewrite(node)
    return Expression(
        text=text,
        tree=tree,
        owner=owner,
        variables=tuple(variables.items()),
        names=frozenset().union(*named, *(variable.names for variable in variables.values())),
    )


def _link_ids(node: Json) -> list[str]:
    """The linkIds in a test such as `linkId = 'a'` or `linkId in ('a' | 'b')`."""
    if node["type"] in ("EqualityExpression", "MembershipExpression"):
        left, right = node["children"]
        operator = node["terminalNodeText"][0]
        if operator in ("=", "in") and left.get("text") in ("linkId", "$this.linkId"):
            return strings_of(right) or []
        if operator in ("=", "contains") and right.get("text") in ("linkId", "$this.linkId"):
            return strings_of(left) or []
    return []


def _variables(nodes: list[Json], scope: Mapping[str, Expression | InputError]) -> dict[str, Expression]:
    defined = {
        name
        for node in nodes
        if node["type"] == "Functn" and name_of(node) == "defineVariable"
        for argument in arguments_of(node)[:1]
        for name in strings_of(argument) or ()
    }
    used = {}
    for name in (name_of(node) for node in nodes if node["type"] == "ExternalConstant"):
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
    name = name_of(node)
    if name in _CLOCK:
        raise InputError(f"its expression calls {name}(), so the result would change from day to day")
    if name not in FUNCTIONS:
        raise InputError(f"its expression calls {name}(), which cannot be evaluated here")
    function, count = FUNCTIONS[name], len(arguments_of(node))
    if "variadic" not in function and count not in function.get("arity", (0,)):
        raise InputError(f"its expression calls {name}() with {count} arguments, which cannot be evaluated here")


def _rewrite(node: Json) -> None:
    if node["type"] == "PolarityExpression":
        # fhirpathpy negates a variable in place, and fails on an empty operand.
        node["type"] = "AdditiveExpression"
        node["children"].insert(0, {"type": "NumberLiteral", "text": "0"})
    elif node["type"] == "Functn" and name_of(node) == "where" and (link_ids := _link_ids(arguments_of(node)[0])):
        # Nearly all the time of a typical score goes into this one test.
        node["children"] = [
            {"type": "Identifier", "text": WITH_LINK_ID},
            {"type": "ParamList", "children": [{"type": "TermExpression", "text": frozenset(link_ids)}]},
        ]
