"""Which items an expression can read, found by following its paths through the Questionnaire.

That settles the order of chained scores, and which unanswered items to warn of. In doubt, an item counts as read.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from promsync.instruments import fhirpath_functions as fhirpath
from promsync.instruments.extensions import Json, labels_of, walk
from promsync.instruments.options import read_options
from promsync.instruments.plan import Expression
from promsync.instruments.syntax import arguments_of, name_of, nodes_of, strings_of

_WRAPPERS = ("TermExpression", "InvocationTerm", "ParenthesizedTerm", "FunctionInvocation", "ExternalConstantTerm")
_SUBSETS = ("first", "last", "tail", "skip", "take", "single", "distinct", "trace", "as")
_JOINS = ("union", "combine", "intersect", "exclude")
_STEPS = (*_SUBSETS, fhirpath.WITH_LINK_ID, "where", "ofType", "extension", "weight", "ordinal", "toDecimal")
# A test made of these alone gives the same answer for every response.
_STATIC = "linkId text definition not exists empty startsWith endsWith contains matches substring length indexOf"
_STATIC += " replace replaceMatches lower upper split first last toInteger toDecimal toString convertsToInteger"
_VALUE_TYPES = {"choice": "coding", "text": "string", "url": "uri", "integer": "decimal"}


class _Place(NamedTuple):
    link_id: str
    """Empty for the response itself."""
    is_answer: bool = False


Places = frozenset[_Place]
_NOWHERE: Places = frozenset()
_ROOT = frozenset({_Place("")})


def items_read(expression: Expression, questionnaire: Json, repeated: Collection[str]) -> set[str]:
    reach = _Reach(questionnaire, repeated)
    reach.use(reach.follow_expression(expression))
    return reach.read


class _Reach:
    def __init__(self, questionnaire: Json, repeated: Collection[str]) -> None:
        self._repeated = repeated
        self._sources = {"": questionnaire} | {item["linkId"]: item for item in walk(questionnaire)}
        self._contained = questionnaire.get("contained", [])
        self._followed: dict[Expression, Places] = {}
        self.read: set[str] = set()

    def follow_expression(self, expression: Expression) -> Places:
        if expression not in self._followed:
            focus = frozenset({_Place(expression.owner.get("linkId", ""))})
            scope = {"resource": _ROOT, "rootResource": _ROOT, "context": focus}
            scope |= {name: self.follow_expression(variable) for name, variable in expression.variables}
            self._followed[expression] = self._follow(expression.tree, focus, focus, scope)
        return self._followed[expression]

    def use(self, places: Places) -> Places:
        """Their content goes into the result. A group is there only if something in it is answered."""
        for place in places - _ROOT:
            source = self._sources[place.link_id]
            below = walk(source) if source["type"] == "group" else ()
            self.read.update([place.link_id, *(item["linkId"] for item in below)])
        return _NOWHERE

    def _follow(self, node: Json, focus: Places, this: Places, scope: dict[str, Places]) -> Places:
        kind, children = node["type"], node.get("children", [])
        if kind in _WRAPPERS:
            return self._follow(children[0], focus, this, scope)
        if kind == "InvocationExpression":
            return self._follow(children[1], self._follow(children[0], focus, this, scope), this, scope)
        if kind == "ExternalConstant":
            return scope.get(name_of(node), _NOWHERE)
        if kind == "ThisInvocation":
            return this
        if kind == "MemberInvocation":
            return self._member(name_of(node), focus)
        if kind == "Functn":
            return self._function(name_of(node), arguments_of(node), focus, this, scope)
        operands = _union(self._follow(child, focus, this, scope) for child in children)
        return operands if kind in ("UnionExpression", "IndexerExpression") else self.use(operands)

    def _member(self, name: str, focus: Places) -> Places:
        answers = frozenset(place for place in focus if place.is_answer)
        if name == "item":
            return frozenset(_Place(i["linkId"]) for p in focus for i in self._sources[p.link_id].get("item", ()))
        if name == "answer":
            asked = (p for p in focus - _ROOT - answers if self._sources[p.link_id]["type"] not in ("group", "display"))
            return frozenset(_Place(place.link_id, True) for place in asked)
        if name == "QuestionnaireResponse":
            return focus
        if name.startswith("value"):
            return self._of_type(answers, name.removeprefix("value"))
        if name in ("code", "system"):
            return self.use(self._of_type(answers, "Coding") | self._of_type(answers, "Quantity"))
        return self.use(self._weighted(answers) if name == "extension" else focus)

    def _function(
        self, name: str, arguments: list[Json], focus: Places, this: Places, scope: dict[str, Places]
    ) -> Places:
        def each(argument: Json, places: Places = focus) -> Places:
            return self._follow(argument, places, places, scope)

        if name == fhirpath.WITH_LINK_ID:
            return frozenset(place for place in focus if not place.is_answer and place.link_id in arguments[0]["text"])
        if name in ("where", "exists") and arguments:
            kept = self._passing(arguments[0], focus, scope)
            return kept if name == "where" else self.use(kept)
        if name in ("select", "repeat") and not _is_path(arguments[0]):
            self.use(focus)  # As in select(1), being there is enough to give a value.
        if name == "select":
            return each(arguments[0])
        if name in ("repeat", "descendants", "children"):
            found = _NOWHERE
            while focus:
                step = each(arguments[0], focus) if arguments else self._children(focus)
                found, focus = found | step, _NOWHERE if name == "children" else step - found
            return found
        if name == "iif":
            self.use(each(arguments[0]))
            return _union(map(each, arguments[1:]))
        if name == "defineVariable":
            for variable in strings_of(arguments[0]) or ():
                scope[variable] = each(arguments[1]) if arguments[1:] else focus
            return focus
        if name == "ofType":
            return self._of_type(focus, name_of(arguments[0]))
        given = _union(each(argument, focus if name in ("all", "aggregate") else this) for argument in arguments)
        if name in _SUBSETS + _JOINS:
            return focus | given
        return self.use(given | (self._weighted(focus) if name in ("weight", "ordinal", "extension") else focus))

    def _children(self, places: Places) -> Places:
        return _union(self._member(name, places) for name in ("item", "answer", "value"))

    def _passing(self, test: Json, focus: Places, scope: dict[str, Places]) -> Places:
        if test["type"] == "AndExpression":
            for side in sorted(test["children"], key=_is_static, reverse=True):
                focus = self._passing(side, focus, scope)
            return focus
        if _is_static(test):
            with suppress(Exception):  # fhirpathpy raises bare Exceptions.
                return frozenset(place for place in focus if _holds(test, self._sources, place))
        self.use(self._follow(test, focus, focus, scope))
        return focus

    def _of_type(self, places: Places, name: str) -> Places:
        wanted = _VALUE_TYPES.get(name.lower(), name.lower())
        if wanted not in ("coding", "decimal", "string", "boolean", "quantity"):
            return places
        return frozenset(place for place in places if place.is_answer and wanted in self._value_types(place))

    def _value_types(self, place: _Place) -> set[str]:
        source = self._sources[place.link_id]
        names = {key.removeprefix("value").lower() for option in source.get("answerOption", ()) for key in option}
        names.update(("coding", "string") if source["type"] == "open-choice" else [source["type"]])
        return {_VALUE_TYPES.get(name, name) for name in names}

    def _weighted(self, places: Places) -> Places:
        """A response may bring weights of its own, so where the form has none, any answer could."""
        answers = frozenset(place for place in places if place.is_answer)
        return frozenset(filter(self._has_weights, answers)) or answers

    def _has_weights(self, place: _Place) -> bool:
        source = self._sources[place.link_id]
        if place.link_id in self._repeated and "choice" in source["type"]:
            return True  # Its answers are never looked at, so a weight on one would be missed.
        options = read_options(source, self._contained) if source["type"] != "boolean" else ()
        return any(option.weight is not None for option in options) or ("answerValueSet" in source and not options)


def _union(sets: Iterable[Places]) -> Places:
    return _NOWHERE.union(*sets)


def _is_path(node: Json) -> bool:
    """It starts at the focus, and gives nothing unless it finds something there."""
    kind, children = node["type"], node.get("children", [])
    if kind in (*_WRAPPERS, "InvocationExpression"):
        return all(map(_is_path, children))
    return name_of(node) in _STEPS if kind == "Functn" else kind in ("MemberInvocation", "ThisInvocation")


def _is_static(test: Json) -> bool:
    nodes = list(nodes_of(test))
    names = {name_of(node) for node in nodes if node["type"] in ("MemberInvocation", "Functn")}
    varies = any(node["type"] in ("ExternalConstant", "IndexInvocation") for node in nodes)
    return not varies and not names.isdisjoint(("linkId", "text", "definition")) and names <= set(_STATIC.split())


def _holds(test: Json, sources: Mapping[str, Json], place: _Place) -> bool:
    item = {} if place.is_answer or not place.link_id else labels_of(sources[place.link_id])
    outcome = fhirpath.unwrap(fhirpath.evaluate(test, fhirpath.response_item(item), {}, {}))
    return bool(outcome) and outcome[0] is not False
