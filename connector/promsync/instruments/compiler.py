"""Compile a Questionnaire into a Plan, or say what is wrong with it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments import scales
from promsync.instruments.annotations import read_cautions, read_measurements
from promsync.instruments.extensions import Json
from promsync.instruments.options import option_from, read_options
from promsync.instruments.order import order_steps, without_later_scores
from promsync.instruments.plan import Condition, Expression, Gate, Item, Listing, Node, Plan, Rule

_NUMERIC = ("integer", "decimal")
_OPERATORS = ("exists", "=", "!=", ">", "<", ">=", "<=")
_TYPES = {*_NUMERIC, "group", "display", "boolean", "date", "dateTime", "time", "string", "text", "url", "choice"}
_TYPES |= {"open-choice", "attachment", "reference", "quantity"}


def compile_plan(questionnaire: Json, fallback_name: str = "questionnaire", base: str = ext.BASE) -> Plan:
    return _Compiler(questionnaire).plan(fallback_name, base)


def slug(text: str) -> str:
    return re.sub(r"[^\w.]+", "-", text).strip("-") or "item"


def _fixed_option(item: Json) -> Json | None:
    """Authors state a verdict as a read-only, preselected answer behind an enableWhen."""
    if not item.get("readOnly") or not (item.get("enableWhen") or ext.find(item, ext.ENABLE_EXPRESSION)):
        return None
    preset = [option for option in item.get("answerOption", ()) if option.get("initialSelected")]
    return next(iter(preset or item.get("initial", ())), None)


def _is_score(item: Json) -> bool:
    if item["type"] in ("group", "display"):
        return False
    return bool(ext.find(item, ext.SCALE) or _calculation(item) or _fixed_option(item))


def _calculation(item: Json) -> Json | None:
    found: Json | None = ext.first(item, ext.CALCULATED) or ext.first(item, ext.CQF_CALCULATED)
    return found


class _Compiler:
    def __init__(self, questionnaire: Json) -> None:
        self.questionnaire = questionnaire
        self.problems: list[str] = []
        sources = list(ext.walk(questionnaire))
        if twice := [name for name, count in Counter(s["linkId"] for s in sources).items() if count > 1]:
            raise InputError(f"duplicate linkId {', '.join(twice)}; give every item its own")
        if unknown := [source["linkId"] for source in sources if source["type"] not in _TYPES]:
            raise InputError(f"item {', '.join(unknown)} has a type that R4 does not define")
        if any("modifierExtension" in holder for holder in (questionnaire, *sources)):
            raise InputError("has a modifierExtension, which may change its meaning; it cannot be scored safely")
        self.sources = {source["linkId"]: source for source in sources}
        self.parents = {child["linkId"]: s for s in (questionnaire, *sources) for child in s.get("item", ())}
        # A slot holds one answer, so it cannot stand for the several instances of a repeating group.
        self.repeated = {i["linkId"] for s in sources if s.get("repeats") and s["type"] == "group" for i in ext.walk(s)}
        asked = [s for s in sources if s["type"] not in ("group", "display") and s["linkId"] not in self.repeated]
        self.scores = [source for source in asked if _is_score(source)]
        ordered = [source for source in asked if not _is_score(source)] + self.scores
        self.items = {source["linkId"]: self._item(source, slot) for slot, source in enumerate(ordered)}
        self.questions = tuple(self.items.values())[: len(ordered) - len(self.scores)]
        self.rules: dict[str, Rule] = {}
        self.variables: dict[int, Expression | InputError] = {}

    def plan(self, fallback_name: str, base: str) -> Plan:
        gates, listings = [], []
        for link_id, source in self.sources.items():
            with self._checking(link_id):
                if link_id in self.repeated and _is_score(source):
                    raise InputError("it is a score inside a repeating group, which cannot be evaluated here")
                if gate := self._gate(source):
                    gates.append(gate)
                if source["type"] == "group" and (declaration := ext.find(source, ext.SCALE)):
                    listings.append(self._listing(source, declaration[0]))
        for source in self.scores:
            with self._checking(source["linkId"]):
                self._rule(source["linkId"], ())
        if self.problems:
            raise InputError("\n".join(dict.fromkeys(self.problems)))
        rules = without_later_scores(gates, [self.rules[source["linkId"]] for source in self.scores], self.items)
        self._check_names(rules, listings)
        questionnaire = self.questionnaire
        name = slug(questionnaire.get("id") or fallback_name)
        return Plan(
            name=name,
            title=questionnaire.get("title", name),
            url=questionnaire.get("url"),
            version=questionnaire.get("version"),
            base=base,
            questionnaire=questionnaire,
            items=self.questions,
            rules=rules,
            steps=order_steps(gates, rules, self.items),
            tree=self._nodes(questionnaire),
            by_link_id=self.items,
            needed=self._needed(gates, rules),
            listings=tuple(listings),
            cautions=read_cautions(questionnaire, self.items),
            measurements=read_measurements(questionnaire, {item.link_id: item for item in self.questions}),
        )

    @contextmanager
    def _checking(self, link_id: str) -> Iterator[None]:
        """Go on after a fault, so that one check names them all."""
        try:
            yield
        except InputError as error:
            self.problems.append(f"item {link_id}: {error}")

    def _item(self, source: Json, slot: int) -> Item:
        options = read_options(source, self.questionnaire.get("contained", []))
        low, high = ext.first(source, ext.MINIMUM), ext.first(source, ext.MAXIMUM)
        if source["type"] not in _NUMERIC:
            low = high = None
        if weights := [option.weight for option in options if option.weight is not None]:
            low, high = min(weights), max(weights)
            if source.get("repeats"):
                low, high = (min(low, sum(w for w in weights if w < 0)), max(high, sum(w for w in weights if w > 0)))
        identities = Counter((o.element.get("valueCoding", {}).get("system"), o.code) for o in options)
        if twice := [code for (_, code), count in identities.items() if count > 1]:
            self.problems.append(f"item {source['linkId']}: option {twice[0]} stands twice; give each its own code")
        return Item(
            slot=slot,
            link_id=source["linkId"],
            type=source["type"],
            text=source.get("text") or source["linkId"],
            options=options,
            open=source["type"] == "open-choice" or not options,
            repeats=bool(source.get("repeats")),
            low=low,
            high=high,
            unit=ext.first(source, ext.UNIT),
            codes=tuple(source.get("code", ())),
        )

    def _rule(self, link_id: str, trail: tuple[str, ...]) -> Rule:
        if link_id in trail:
            raise InputError(f"its members form a cycle: {' -> '.join((*trail, link_id))}; break it")
        if link_id not in self.rules:
            source, item = self.sources[link_id], self.items[link_id]
            if declaration := ext.find(source, ext.SCALE):
                self.rules[link_id] = self._scale_rule(item, declaration[0], (*trail, link_id))
            elif calculation := _calculation(source):
                expression = self._expression(calculation, source)
                self.rules[link_id] = Rule(item, expression=expression, reads=self._reads(expression, [item.slot]))
            else:
                self.rules[link_id] = Rule(item, fixed=option_from(_fixed_option(source) or {}, None))
        return self.rules[link_id]

    def _scale_rule(self, item: Item, declaration: Json, trail: tuple[str, ...]) -> Rule:
        if item.type not in _NUMERIC:
            raise InputError("a scale gives a number, so its type must be decimal")
        members = scales.read_members(declaration, self.items)
        built_on = [self._rule(member.link_id, trail) for member in members if member.slot >= len(self.questions)]
        scale = scales.read_scale(declaration, self.items)
        low, high = scales.score_range(scale)
        item = self.items[item.link_id] = replace(item, low=low, high=high)
        remarks = (*scales.read_remarks(declaration), *(remark for rule in built_on for remark in rule.remarks))
        return Rule(
            item,
            scale=scale,
            reads=tuple(member.slot for member in members),
            remarks=tuple(dict.fromkeys(remarks)),
            component_of=ext.first(declaration, "componentOf"),
        )

    def _listing(self, source: Json, declaration: Json) -> Listing:
        if ext.first(declaration, "method") != scales.LISTING:
            raise InputError(f"a group has no value of its own, so its method must be {scales.LISTING}")
        slots = tuple(member.slot for member in scales.read_members(declaration, self.items))
        return Listing(
            source["linkId"], source.get("text") or source["linkId"], slots, scales.read_remarks(declaration)
        )

    def _gate(self, source: Json) -> Gate | None:
        slots = self._slots_under(source)
        when, computed = source.get("enableWhen", ()), ext.first(source, ext.ENABLE_EXPRESSION)
        if not slots or not (when or computed):
            return None
        if len(when) > 1 and source.get("enableBehavior") not in ("all", "any"):
            raise InputError("it has several enableWhen conditions; set enableBehavior to all or any")
        conditions = []
        for condition in when:
            if condition["question"] not in self.items or condition["operator"] not in _OPERATORS:
                raise InputError(f"its enableWhen on {condition['question']} has an unknown question or operator")
            expected = next(value for key, value in condition.items() if key.startswith("answer"))
            conditions.append(Condition(self.items[condition["question"]].slot, condition["operator"], expected))
        expression = self._expression(computed, source) if computed else None
        reads = (*(condition.slot for condition in conditions), *(self._reads(expression, slots) if expression else ()))
        needs_all = source.get("enableBehavior") != "any"
        return Gate(source["linkId"], slots, tuple(conditions), needs_all, expression, reads)

    def _expression(self, source: Json, owner: Json) -> Expression:
        # Imported here: our own instruments never need the slow parser.
        from promsync.instruments.fhirpath import compile_expression

        scope: dict[str, Expression | InputError] = {}
        for holder in reversed(list(self._lineage(owner))):
            variables = ext.values(holder, ext.VARIABLE)
            if twice := [name for name, count in Counter(v.get("name") for v in variables).items() if count > 1]:
                raise InputError(f"variable %{twice[0]} is defined twice on one element; rename one")
            for variable in variables:
                if id(variable) not in self.variables:
                    try:
                        self.variables[id(variable)] = compile_expression(variable, holder, scope)
                    except InputError as error:
                        self.variables[id(variable)] = error
                scope[variable.get("name")] = self.variables[id(variable)]
        expression = compile_expression(source, owner, scope)
        if unknown := sorted(expression.names - self.sources.keys()):
            raise InputError(f"its expression reads the unknown item {', '.join(unknown)}; correct the linkId")
        return expression

    def _reads(self, expression: Expression, own: Collection[int]) -> tuple[int, ...]:
        from promsync.instruments.reach import items_read

        read = items_read(expression, self.questionnaire, self.repeated)
        if repeating := [name for name in self.sources if name in read and name in self.repeated]:
            raise InputError(
                f"its expression reads {repeating[0]}, which is in a repeating group and cannot be evaluated here; "
                "name the items that it is to read"
            )
        items = [item for name, item in self.items.items() if name in read]
        swept = [item for item in items if item.link_id not in expression.names and item.slot not in own]
        # A comment that a wide path happens to pass is no part of a score.
        comments = {item for item in self.questions if item.type in ("string", "text") and not item.options}
        kept = set(swept) - comments or set(swept)
        return tuple(item.slot for item in items if item.link_id in expression.names or item in kept)

    def _needed(self, gates: list[Gate], rules: tuple[Rule, ...]) -> frozenset[int]:
        used = {slot for rule in rules for slot in rule.reads} | {rule.item.slot for rule in rules}
        for _ in gates:  # A gate may read an item that stands behind another gate.
            for gate in (gate for gate in gates if not used.isdisjoint(gate.slots)):
                used.update(gate.reads)
        return frozenset(
            item.slot
            for item in self.questions
            if item.slot in used
            and not any(ext.first(holder, ext.OPTIONAL) for holder in self._lineage(self.sources[item.link_id]))
        )

    def _check_names(self, rules: tuple[Rule, ...], listings: list[Listing]) -> None:
        if not rules:
            raise InputError(
                "has no score: no item has a scale or a calculatedExpression. "
                "Declare one under [overlay.scales] in a mapping file"
            )
        codes = Counter(slug(name) for name in (*(rule.name for rule in rules), *(each.name for each in listings)))
        if twice := [code for code, count in codes.items() if count > 1]:
            raise InputError(f"two scores would both get the code {twice[0]}; rename one")
        wholes = {rule.name for rule in rules if not rule.component_of}
        if strays := [rule.name for rule in rules if rule.component_of and rule.component_of not in wholes]:
            raise InputError(f"item {strays[0]}: componentOf must name a score that is not itself a component")

    def _lineage(self, source: Json) -> Iterator[Json]:
        yield source
        if source is not self.questionnaire:
            yield from self._lineage(self.parents[source["linkId"]])

    def _slots_under(self, source: Json) -> tuple[int, ...]:
        names = [each["linkId"] for each in (source, *ext.walk(source))]
        return tuple(self.items[name].slot for name in names if name in self.items)

    def _nodes(self, parent: Json) -> tuple[Node, ...]:
        return tuple(
            Node(name, self.items[name].slot if name in self.items else None, self._nodes(source))
            for source in parent.get("item", ())
            if (name := source["linkId"]) not in self.repeated and source["type"] != "display"
        )
