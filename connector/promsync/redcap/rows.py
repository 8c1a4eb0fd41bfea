"""Turn the rows of an export into responses. The API and every kind of file come through here."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from operator import getitem

from promsync.dates import DateOrder, read_date
from promsync.errors import InputError, InvalidResponseError
from promsync.instruments.plan import BLANK, Answer
from promsync.redcap.cells import STANDARD_MISSING_CODES, CellReader, Remembering, is_missing, is_ticked
from promsync.redcap.dictionary import Dictionary, checkbox_column
from promsync.redcap.mapping import ItemField, Mapping
from promsync.scoring.answers import fold, match_code, several
from promsync.scoring.scales import picker
from promsync.scoring.values import NO_DATE, Response

log = logging.getLogger(__name__)
Row = list[str]
EVENT, REPEAT_FORM, INSTANCE = KEY_COLUMNS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
_STATUSES = {"0": "incomplete", "1": "unverified", "2": "complete"}
# Every row gets one more, empty, cell. It stands in for each column that the project does not have.
_NOWHERE = -1


@dataclass(frozen=True)
class RowOptions:
    dictionary: Dictionary | None = None
    missing_codes: Collection[str] = STANDARD_MISSING_CODES
    zone: tzinfo | None = None
    also_score: Collection[str] = ()
    date_order: Callable[[int], DateOrder | None] = lambda _column: None
    event_labels: Callable[[], Collection[str]] = lambda: ()
    holds_labels: Callable[[], bool] = lambda: False
    """Asked when a row has no status to tell labels from codes."""
    keep_rows: bool = False


class ExportReader:
    def __init__(
        self, header: Sequence[str], record_id: str, mappings: Sequence[Mapping], options: RowOptions, where: str
    ) -> None:
        self._header, self._options = header, options
        at = {name: place for place, name in enumerate(header)}
        self.record_at = at.get(record_id, _NOWHERE)
        self._event_at, self._repeat_form_at, self._instance_at = (at.get(name, _NOWHERE) for name in KEY_COLUMNS)
        self._forms = [_FormReader(mapping, at, options, where) for mapping in mappings]
        self._events = Remembering(partial(_event_name, options.event_labels))
        self._instances = Remembering(_instance_number)

    def key(self, row: Row) -> tuple[str, str, str, str]:
        """Record, event, repeating form and instance. The row must have been given its extra cell."""
        event, instance = self._events[row[self._event_at]], self._instances[row[self._instance_at]]
        return row[self.record_at].strip(), event, row[self._repeat_form_at].strip().lower(), instance

    def read(self, row: Row, key: tuple[str, str, str, str]) -> list[Response]:
        responses = []
        for form in self._forms:
            if response := form.read(row, key[0]):
                response.event, response.instance = key[1], key[3]
                if self._options.keep_rows:
                    response.row = dict(zip(self._header, row, strict=False))
                responses.append(response)
        return responses


def patient_of(values: Collection[str], field: str) -> tuple[str, str]:
    """The identifier that a record's rows agree on, or why there is none."""
    if len(values) != 1:
        cause = "differs between the record's rows" if values else "is empty"
        return "", f"{field} {cause}, so the patient is not known; correct it in the record"
    (value,) = values
    if re.fullmatch(r"\d([.,]\d+)?E\+\d+", value, re.IGNORECASE):
        return "", f"{field} was rounded by a spreadsheet; export again, and keep the column as text"
    return value, ""


def _event_name(labels: Callable[[], Collection[str]], text: str) -> str:
    """Of labels that begin alike, the first gets the short name. A file does not show what REDCap calls the rest."""
    name, whole = _from_label(text, 18), _from_label(text)
    alike = [_from_label(other) for other in (labels() if name != whole else ()) if _from_label(other, 18) == name]
    return name if min([whole, *alike], key=lambda each: (len(each), each)) == whole else whole


def _from_label(text: str, length: int | None = None) -> str:
    """A label export has "Visit 1 (Arm 2: Control)" where REDCap's own name is visit_1_arm_2."""
    text = fold(text)
    if not text or re.fullmatch(r"\w+_arm_\d+\w?", text):
        return text
    label, arm = found.groups() if (found := re.fullmatch(r"(.*) \(arm (\d+): .*\)", text)) else (text, "1")
    name = re.sub(r"[ _]+", "_", re.sub(r"[^a-z0-9_ ]", "", label))[:length].strip("_")
    return f"{name or label}_arm_{arm}"


def _instance_number(text: str) -> str:
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", text.strip())


def _status(holds_labels: Callable[[], bool], text: str) -> tuple[str, bool]:
    """The status, and whether it is spelled as a label, as the rest of its row then is."""
    if code := match_code(text, _STATUSES):
        return _STATUSES[code], False
    if not (word := fold(text)):
        return "", holds_labels()
    return (word, True) if word in _STATUSES.values() else ("unknown", False)


class _FormReader:
    def __init__(self, mapping: Mapping, at: dict[str, int], options: RowOptions, where: str) -> None:
        self._mapping, self._plan, self._at, self._options = mapping, mapping.plan, at, options
        self._scored = {"complete", *options.also_score}
        self._status_at = at.get(mapping.status_column, _NOWHERE)
        self._statuses = Remembering(partial(_status, options.holds_labels))
        self._target_columns = [at[f] for f in mapping.scores.values() if f in at] if options.keep_rows else []
        size = len(self._plan.items)
        columns = [_NOWHERE] * size
        self._raw: list[dict[str, Answer]] = [{"": BLANK}] * size
        self._labelled = list(self._raw)
        self._checkboxes: list[tuple[int, Callable[[Row], Answer]]] = []
        self._ticks: list[tuple[int, str]] = []
        self._fields = {entry.item.slot: entry.field for entry in mapping.items if self._bind(entry, columns)}
        self._pick = picker(columns or [_NOWHERE])
        self._uncollected = frozenset(range(size)) - self._fields.keys()
        self._check_columns(where)
        self._dates = [
            (name, at[name], Remembering(partial(self._read_date, at[name])))
            for name in (mapping.date, f"{mapping.form}_timestamp")
            if name and name in at
        ]

    def read(self, row: Row, record: str) -> Response | None:
        status, labelled = self._statuses[row[self._status_at]]
        response = Response(self._plan, record)
        response.form = self._mapping.form
        if status != "complete":
            if status != "unknown" and self._is_blank(row):
                # Nobody opened it, or it was wiped: then only scores left in its fields matter.
                response.withdrawn = "blank"
                return response if status and any(row[column] for column in self._target_columns) else None
            if status == "unknown":
                response.problem = f"{self._mapping.status_column} is not a form status; allowed: 0, 1, 2"
                return response
            if self._status_at != _NOWHERE:
                response.status = "in-progress"
                if (status or "incomplete") not in self._scored:
                    response.withdrawn = status or "incomplete"
                    return response
        lookups = self._labelled if labelled else self._raw
        try:
            response.answers = answers = list(map(getitem, lookups, self._pick(row)))
            for slot, read in self._checkboxes:
                answers[slot] = read(row)
            for _, column, dates in self._dates:
                if date := dates[row[column]]:
                    response.date = date
                    break
            else:
                response.warnings = (NO_DATE,)
        except InvalidResponseError:
            response.problem = "; ".join(self._problems(row, lookups))
        response.uncollected = self._uncollected
        return response

    def _is_blank(self, row: Row) -> bool:
        # REDCap exports an untouched checkbox as 0, so only a tick shows that someone was there.
        try:
            ticked = any(is_ticked(row[column], label) for column, label in self._ticks)
        except InvalidResponseError:
            return False
        return not ticked and not "".join(self._pick(row)).strip()

    def _problems(self, row: Row, lookups: list[dict[str, Answer]]) -> list[str]:
        cells = self._pick(row)
        reads: list[tuple[str, Callable[[], object]]]
        reads = [(field, partial(lookups[slot].__getitem__, cells[slot])) for slot, field in self._fields.items()]
        reads += [(self._fields[slot], partial(read, row)) for slot, read in self._checkboxes]
        reads += [(name, partial(dates.__getitem__, row[column])) for name, column, dates in self._dates]
        problems = []
        for field, attempt in reads:
            try:
                attempt()
            except InvalidResponseError as error:
                problems.append(f"{field} {error}")
        return problems

    def _read_date(self, column: int, text: str) -> str:
        if is_missing(text, self._options.missing_codes) or fold(text) == "[not completed]":
            return ""
        return read_date(text, self._options.zone, partial(self._options.date_order, column))

    def _bind(self, entry: ItemField, columns: list[int]) -> bool:
        """Find the item's columns. False if the export does not have them all."""
        dictionary, slot = self._options.dictionary, entry.item.slot
        field = dictionary.field_of(entry.field) if dictionary else None
        column = self._at.get(entry.field, _NOWHERE)
        reader = CellReader(entry, field, self._options.missing_codes, partial(self._read_date, column))
        if column != _NOWHERE and "___" not in entry.field:
            columns[slot] = column
            self._raw[slot], self._labelled[slot] = Remembering(reader.raw), Remembering(reader.labelled)
            return True
        name = entry.field.partition("___")[0]
        labels = {checkbox_column(name, code): label for code, label in (field.choices if field else {}).items()}
        codes = (field and field.choices) or entry.codes or [option.code for option in entry.item.options]
        boxes = {checkbox_column(name, code): code for code in codes if entry.item.repeats}
        boxes = {entry.field: "1"} if column != _NOWHERE else boxes
        if not boxes or not boxes.keys() <= self._at.keys():
            return False
        ticks = [(self._at[box], labels.get(box, ""), code) for box, code in boxes.items()]
        gaps = {checkbox_column(name, code) for code in self._options.missing_codes} - labels.keys() - boxes.keys()
        gap_columns = [self._at[gap] for gap in gaps if gap in self._at]
        answers = Remembering(reader.raw)

        def read(row: Row) -> Answer:
            if any(is_ticked(row[gap]) for gap in gap_columns):
                return BLANK
            chosen = [answers[code] for place, label, code in ticks if is_ticked(row[place], label)]
            return (
                answers["0"]
                if not chosen and column != _NOWHERE and row[column].strip()
                else several(entry.item, chosen)
            )

        self._checkboxes.append((slot, read))
        self._ticks += [(place, label) for place, label, _ in ticks]
        return True

    def _check_columns(self, where: str) -> None:
        mapping = self._mapping
        absent = [entry for entry in mapping.items if entry.item.slot not in self._fields]
        lacking = [entry.field for entry in absent if not entry.optional]
        if mapping.date and not mapping.date_optional and mapping.date not in self._at:
            lacking.append(mapping.date)
        if lacking:
            raise InputError(
                f"{where} has no column {', '.join(lacking)}, which {self._plan.name} needs. "
                "Export the whole form with full export rights, or name the project's own fields in a mapping"
            )
        # A project may lack a whole optional group. Part of one looks more like a lost column.
        for group in self._plan.tree:
            slots = {node.slot for node in group.children} & self._plan.counted
            if slots & self._fields.keys() and (lost := [e.field for e in absent if e.item.slot in slots]):
                log.warning("%s has no column %s; taken as not collected", where, ", ".join(lost))
