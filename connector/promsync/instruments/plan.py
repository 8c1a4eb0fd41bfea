"""The scoring plan: all that a Questionnaire says about scoring, as immutable values.

Questions and scores each have a slot, their place in the lists that the engine fills. Questions come first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from promsync.instruments.extensions import Json

Method = Literal["sum", "prorated-sum", "mean", "0-100"]


@dataclass(frozen=True, slots=True, eq=False)
class Answer:
    code: str
    weight: float | None
    display: str
    element: Json
    """The answer as it stands in a QuestionnaireResponse."""
    parts: tuple["Answer", ...] = ()
    """The choices made, when a question takes several."""


BLANK = Answer("", None, "", {})


@dataclass(frozen=True, slots=True, eq=False)
class Item:
    slot: int
    link_id: str
    type: str
    text: str
    options: tuple[Answer, ...]
    open: bool
    """Codes outside `options` are allowed, or the options are in a value set that we do not have."""
    repeats: bool
    low: float | None
    high: float | None
    """The range of the weights, or of the number."""
    unit: Json | None
    codes: tuple[Json, ...]

    @property
    def is_yes_no(self) -> bool:
        """A boolean, or a choice of Yes (1) and No (0), which can also be left blank in any form filler."""
        return self.type == "boolean" or {(o.code, o.weight) for o in self.options} == {("1", None), ("0", None)}


@dataclass(frozen=True, slots=True)
class Node:
    """An item's place in the form. Groups have no slot."""

    link_id: str
    slot: int | None
    children: tuple["Node", ...]


@dataclass(frozen=True, slots=True, eq=False)
class Expression:
    text: str
    tree: Json
    owner: Json
    """The item or Questionnaire that carries it."""
    variables: tuple[tuple[str, "Expression"], ...]
    names: frozenset[str]
    """The linkIds that it, or a variable of it, asks for by name."""


@dataclass(frozen=True, slots=True)
class Condition:
    slot: int
    operator: str
    expected: Any


@dataclass(frozen=True, slots=True, eq=False)
class Gate:
    """When it is closed, whatever stands in its slots does not count."""

    link_id: str
    slots: tuple[int, ...]
    conditions: tuple[Condition, ...]
    needs_all: bool
    expression: Expression | None
    reads: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Member:
    link_id: str
    slot: int
    required: bool
    turn: float | None
    """A reversed member counts as `turn` less its weight."""


@dataclass(frozen=True, slots=True)
class Band:
    label: str
    start: float


@dataclass(frozen=True, slots=True)
class Scale:
    members: tuple[Member, ...]
    method: Method
    min_answered: int
    sum_range: tuple[float, float] | None
    bands: tuple[Band, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    """How one score is made: from a scale, from an expression, or as a fixed answer behind a gate."""

    item: Item
    scale: Scale | None = None
    expression: Expression | None = None
    fixed: Answer | None = None
    reads: tuple[int, ...] = ()
    remarks: tuple[str, ...] = ()
    """Assumed rules and site rules, with those of the scores that it is built on."""
    component_of: str | None = None

    @property
    def name(self) -> str:
        return self.item.link_id


@dataclass(frozen=True, slots=True)
class Listing:
    """Items that are reported one by one, and have no total."""

    name: str
    text: str
    slots: tuple[int, ...]
    remarks: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Clause:
    kind: Literal["below", "answered", "gap"]
    slots: tuple[int, ...]
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Caution:
    """A warning that is given when all its clauses hold."""

    text: str
    clauses: tuple[Clause, ...]


@dataclass(frozen=True, slots=True)
class Measurement:
    name: str
    code: Json
    category: str
    kind: Literal["value", "panel", "bmi"]
    slots: tuple[int, ...]
    date_slot: int | None


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    title: str
    url: str | None
    version: str | None
    base: str
    questionnaire: Json = field(repr=False)
    items: tuple[Item, ...] = field(repr=False)
    rules: tuple[Rule, ...] = field(repr=False)
    steps: tuple[Gate | Rule, ...] = field(repr=False)
    """Gates and rules, each after whatever it reads."""
    tree: tuple[Node, ...] = field(repr=False)
    by_link_id: Mapping[str, Item] = field(repr=False)
    """Questions and scores."""
    needed: frozenset[int] = field(repr=False)
    """Questions that a project must collect."""
    listings: tuple[Listing, ...] = field(repr=False)
    cautions: tuple[Caution, ...] = field(repr=False)
    measurements: tuple[Measurement, ...] = field(repr=False)
    aliases: tuple[str, ...] = ()
    """Other names by which a site's responses refer to the Questionnaire."""
    uncollected: frozenset[int] = frozenset()
    """Questions that the site says it does not ask."""

    @property
    def canonical(self) -> str | None:
        return f"{self.url}|{self.version}" if self.url and self.version else self.url

    @cached_property
    def counted(self) -> frozenset[int]:
        """The slots that bear on some score or listing."""
        slots = {slot for rule in self.rules for slot in rule.reads}
        slots.update(slot for listing in self.listings for slot in listing.slots)
        slots.update(slot for step in self.steps if isinstance(step, Gate) for slot in step.reads)
        return self.needed.union(slots)

    def at(self, slot: int) -> Item:
        count = len(self.items)
        return self.items[slot] if slot < count else self.rules[slot - count].item
