"""A stand-in for one REDCap project's API. It is no real REDCap: docs/testing.md says what it assumes."""

import csv
import io
import json
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import requests

from tests.support.loopback import Loopback, Reply

TOKEN = "0123456789ABCDEF0123456789ABCDEF"
KEYS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
API_COLUMNS = (
    "field_name form_name section_header field_type field_label select_choices_or_calculations field_note "
    "text_validation_type_or_show_slider_number text_validation_min text_validation_max identifier branching_logic "
    "required_field custom_alignment question_number matrix_group_name matrix_ranking field_annotation"
)
VALIDATION = "text_validation_type_or_show_slider_number"
_FORMATS = {"integer": r"-?\d+", "number": r"-?\d+(\.\d+)?", "number_1dp": r"-?\d+\.\d", "number_2dp": r"-?\d+\.\d\d"}
_FORMATS |= {f"{name}_comma_decimal": pattern.replace(r"\.", ",") for name, pattern in _FORMATS.items()}


def metadata_from_csv(text):
    rows = list(csv.reader(io.StringIO(text.lstrip("\ufeff"))))[1:]
    return [dict(zip(API_COLUMNS.split(), row, strict=False)) for row in rows]


def field(name, form, kind="text", choices="", **more):
    given = {"field_name": name, "form_name": form, "field_type": kind, "select_choices_or_calculations": choices}
    return dict.fromkeys(API_COLUMNS.split(), "") | {"field_label": name} | given | more


def _codes(meta):
    return [choice.split(",")[0].strip() for choice in meta["select_choices_or_calculations"].split("|") if choice]


class Redcap(Loopback):
    prefix = "/api/"

    def __init__(self, metadata, *, events=None, repeating=(), surveys=(), zone="UTC", missing_codes="", **more):
        """`events` is {event: forms}. `repeating` has (event, form) pairs, with "" for no event or for all forms."""
        super().__init__(**more)
        self.fields = {meta["field_name"]: meta for meta in metadata}
        self.record_id, self.events, self.repeating = metadata[0]["field_name"], events, set(repeating)
        self.surveys, self.zone, self.missing_codes = surveys, ZoneInfo(zone), missing_codes
        self.records, self.changes, self.imports = {}, {}, []
        self.locked, self.hidden = set(), set()
        self.project_id, self.may_import, self.may_read_log, self.trigger_url = 17, True, True, None

    def save(self, record, values, event="", form="", instance=""):
        """As a person would in the browser. `form` is given for a repeating instrument."""
        with self.lock:
            row = self.records.setdefault(record, {}).setdefault((event, form, instance), {})
            row.update({name: str(value) for name, value in values.items()})
            self.touch(record)
        if self.trigger_url:
            announced = {"project_id": self.project_id, "record": record, "redcap_url": self.url}
            requests.post(self.trigger_url, data=announced, timeout=10)

    def touch(self, record):
        self.changes.setdefault(record, []).append(self._wall_time())

    def value(self, record, name, event="", form="", instance=""):
        return self.records[record][event, form, instance].get(name, "")

    def handle(self, request):
        form = request.form
        if form.get("token") != TOKEN:
            return Reply(403, {"error": "You do not have permissions to use the API"})
        content = form["content"]
        if content == "record":
            return self._import(form) if "data" in form else self._export(form)
        if content == "project":
            repeats, longitudinal = int(bool(self.repeating)), int(bool(self.events))
            info = {
                "project_id": self.project_id,
                "is_longitudinal": longitudinal,
                "missing_data_codes": self.missing_codes,
            }
            return Reply(body=info | {"has_repeating_instruments_or_events": repeats})
        if content == "metadata":
            return Reply(body=list(self.fields.values()))
        if content == "formEventMapping" and self.events:
            return Reply(body=[{"unique_event_name": e, "form": f} for e, forms in self.events.items() for f in forms])
        if content == "repeatingFormsEvents" and self.repeating:
            return Reply(body=[{"event_name": event, "form_name": name} for event, name in self.repeating])
        if content == "log" and self.may_read_log:
            return Reply(body=[{"timestamp": f"{self._wall_time():%Y-%m-%d %H:%M}"}])
        return Reply(400, {"error": "You cannot export this"})

    def _wall_time(self):
        return self.clock.now().astimezone(self.zone).replace(tzinfo=None, microsecond=0, fold=0)

    def _applies(self, name, event, repeat_form):
        in_event = not self.events or name in self.events.get(event, ())
        return in_event and (name == repeat_form if repeat_form else (event, name) not in self.repeating)

    def _columns(self, names, with_surveys):
        """Each column's form, and what it exports when nothing was entered."""
        columns = {}
        for name in names:
            meta = self.fields.get(name)
            form = meta["form_name"] if meta else name.removesuffix("_complete")
            if name in self.hidden or (meta and meta["field_type"] == "descriptive"):
                continue
            if with_surveys and form in self.surveys:
                columns[f"{form}_timestamp"] = form, ""
            if meta and meta["field_type"] == "checkbox":
                codes = _codes(meta) + _codes({"select_choices_or_calculations": self.missing_codes})
                columns |= {f"{name}___{code.lower().replace('-', '_')}": (form, "0") for code in codes}
            else:
                columns[name] = form, "" if meta else "0"
        return columns

    def _export(self, form):
        names, wanted = ([v for k, v in form.items() if k.startswith(f"{key}[")] for key in ("fields", "records"))
        statuses = {f"{meta['form_name']}_complete" for meta in self.fields.values()}
        if unknown := [name for name in names if name not in self.fields and name not in statuses]:
            return Reply(400, {"error": f'The following values in the parameter "fields" are not valid: {unknown}'})
        records = [record for record in wanted if record in self.records] if wanted else list(self.records)
        if "dateRangeBegin" in form:
            begin = datetime.fromisoformat(form["dateRangeBegin"])
            end = datetime.fromisoformat(form["dateRangeEnd"]) if "dateRangeEnd" in form else self._wall_time()
            records = [record for record in records if any(begin < time <= end for time in self.changes[record])]
        columns, rows = self._columns([n for n in names if n != self.record_id], "exportSurveyFields" in form), []
        for record in records:
            for key, values in sorted(self.records[record].items(), key=lambda pair: bool(pair[0][1])):
                row = {self.record_id: record} | ({KEYS[0]: key[0]} if self.events else {})
                row |= {KEYS[1]: key[1], KEYS[2]: key[2] and int(key[2])} if self.repeating else {}
                for column, (name, unset) in columns.items():
                    row[column] = values.get(column, unset) if self._applies(name, *key[:2]) else ""
                rows.append(row)
        return Reply(body=rows)

    def _import(self, form):
        if not self.may_import:
            return Reply(403, {"error": "You do not have API Import/Update privileges"})
        rows, errors = json.loads(form["data"]), io.StringIO()
        keyed = [(row[self.record_id], tuple(str(row.get(name, "")) for name in KEYS), row) for row in rows]
        for record, key, row in keyed:
            for name, value in row.items():
                if name not in (self.record_id, *KEYS) and (problem := self._problem(record, key, name, value)):
                    label = f"{record} ({key[0]})" if key[0] else record
                    csv.writer(errors, quoting=csv.QUOTE_ALL).writerow([label, name, value, problem])
        if errors.getvalue():
            return Reply(400, {"error": errors.getvalue()})
        for record, key, row in keyed:
            stored = self.records.setdefault(record, {}).setdefault(key, {})
            for name, value in row.items():
                writable = name not in (self.record_id, *KEYS) and self.fields[name]["field_type"] != "calc"
                if writable and (value or form["overwriteBehavior"] == "overwrite") and stored.get(name, "") != value:
                    stored[name] = value
                    self.touch(record)
        self.imports += rows
        return Reply(body={"count": len({record for record, _, _ in keyed})})

    def _problem(self, record, key, name, value):
        meta = self.fields.get(name)
        if meta is None:
            return "This field was not found in the project"
        repeats = bool(key[1]) or (key[0], "") in self.repeating
        if not self._applies(meta["form_name"], *key[:2]) or repeats != bool(key[2]):
            return "This field does not belong to this event or instance"
        if (record, meta["form_name"]) in self.locked:
            return "This field is located on a form that is locked. You must first unlock this form for this record."
        if value and not re.fullmatch(_FORMATS.get(meta[VALIDATION], ".*"), value):
            return "The value you provided could not be validated because it does not follow the expected format."
        return None
