"""Find the field behind each header of a label export, whose headers are the questions themselves."""

import re
from collections import Counter
from collections.abc import Sequence

from promsync.redcap.dictionary import Dictionary, checkbox_column, plain_text
from promsync.redcap.rows import EVENT, INSTANCE, REPEAT_FORM
from promsync.scoring.answers import fold

_FIXED = {"Event Name": EVENT, "Repeat Instrument": REPEAT_FORM, "Repeat Instance": INSTANCE}
_STATUS = "Complete?"


def _comparable(label: str) -> str:
    # REDCap drops or swaps quotation marks and spacing in headers.
    return re.sub(r"[\s\"']", "", fold(plain_text(label)))


class HeaderLabels:
    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self._columns: dict[str, list[tuple[str, str]]] = {}
        self._as_written = {field.label for field in dictionary.fields.values()}
        for label, column in _FIXED.items():
            self._add(label, column, "")
        for form in dictionary.forms:
            self._add("Survey Timestamp", f"{form}_timestamp", form)
            self._add(_STATUS, f"{form}_complete", form)
        for field in dictionary.fields.values():
            if field.type == "checkbox":
                for code, choice in field.choices.items():
                    self._add(f"{field.label} (choice={choice})", checkbox_column(field.name, code), field.form)
            elif field.columns:
                self._add(field.label, field.name, field.form)

    def knows(self, header: str) -> bool:
        return bool(header.strip()) and _comparable(header) in self._columns

    def spells(self, header: str) -> bool:
        return header in self._as_written

    def resolve(self, headers: Sequence[str]) -> list[str]:
        """Column names. A header that could be either of two fields gets none, and so is never misread."""
        labels = [_comparable(header) for header in headers]
        counts, taken = Counter(labels), Counter[str]()
        found: list[tuple[str, str] | None] = []
        for label in labels:
            candidates = self._columns.get(label, [])
            # With as many headers as fields of that label, the dictionary's order tells them apart.
            whole = len(candidates) == counts[label] or len(candidates) == 1
            found.append(candidates[min(taken[label], len(candidates) - 1)] if whole else None)
            taken[label] += 1
        start = 0
        for end, label in enumerate(labels, 1):
            if label == _comparable(_STATUS) or end == len(labels):
                found[start:end] = self._within_form(labels[start:end], found[start:end])
                start = end
        return [entry[0] if entry else "" for entry in found]

    def _within_form(self, labels: list[str], found: list[tuple[str, str] | None]) -> list[tuple[str, str] | None]:
        """A form's columns stand together and end with its status, so those that we know place the rest."""
        forms = {entry[1] for entry in found if entry and entry[1] and entry[0] != self._dictionary.record_id}
        candidates = {label: [c for c in self._columns.get(label, []) if {c[1]} == forms] for label in labels}
        counts = Counter(labels)
        ordered = {label: iter(columns) for label, columns in candidates.items() if len(columns) == counts[label]}
        return [entry or next(ordered.get(label, iter(())), None) for label, entry in zip(labels, found, strict=True)]

    def _add(self, label: str, column: str, form: str) -> None:
        self._columns.setdefault(_comparable(label), []).append((column, form))
