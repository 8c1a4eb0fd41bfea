"""Exports of real REDCap projects. The expected rows and keys are read from them with the csv module alone."""

import csv
import json

import pytest

from promsync.files.dictionaries import read_dictionary
from tests.support.cli import reference_data, score, write

PROJECTS = {
    "redcapr": """blank-for-gray-status checkboxes-1 dag decimal-comma decimal-comma-and-dot longitudinal simple survey
        nonnumeric-record-id potentially-problematic-values repeating-instruments-sparse validation-types-1
        vignette-repeating""",
    "redcaptidier": """classic-survey first-form-repeats longitudinal-arms longitudinal-dag repeating-events
        restricted-rights""",
}


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def probe(tmp_path, form, field, kind="string"):
    """An instrument that counts whether one field is answered, or gives its number."""
    text = "%resource.item.where(linkId = 'x').answer" + (".count()" if kind == "string" else ".value")
    calculated = {
        "url": "http://hl7.org/fhir/uv/sdc/StructureDefinition/sdc-questionnaire-calculatedExpression",
        "valueExpression": {"language": "text/fhirpath", "expression": text},
    }
    items = [{"linkId": "x", "type": kind}, {"linkId": "n", "type": "decimal", "extension": [calculated]}]
    write(tmp_path / "probe.json", {"resourceType": "Questionnaire", "status": "active", "item": items})
    return write(
        tmp_path / "probe.toml", {"instrument": "probe.json", "form": form, "date": False, "items": {"x": field}}
    )


def check_every_form(tmp_path, export, dictionary_path, rows):
    dictionary, checked = read_dictionary(dictionary_path), 0
    record_id = next(iter(rows[0]))
    for form in dictionary.forms:
        status = f"{form}_complete"
        names = [field.name for field in dictionary.on_form(form) if field.name in rows[0]]
        if names and status in rows[0]:
            name = max(names, key=lambda name: sum(bool(row[name]) for row in rows))
            lines = score(
                export,
                "--mapping",
                probe(tmp_path, form, name),
                "--dictionary",
                dictionary_path,
                "--include-incomplete",
            )
            read = [
                (line["response"], line.get("event", ""), str(line.get("instance", "")), line["scores"]["n"])
                for line in lines
            ]
            opened = [row for row in rows if row[status] == "2" or row[name]]
            assert read == [
                (
                    row[record_id],
                    row.get("redcap_event_name", ""),
                    str(row.get("redcap_repeat_instance", "")),
                    bool(row[name]),
                )
                for row in opened
            ]
            checked += 1
    assert checked


@pytest.mark.parametrize("name", [f"{source}/{name}" for source, names in PROJECTS.items() for name in names.split()])
def test_every_form_is_read_with_the_right_rows_and_keys(tmp_path, name):
    folder = reference_data(f"redcap/{name}")
    dictionary = folder / ("dictionary.csv" if name.startswith("redcapr/") else "metadata.json")
    check_every_form(tmp_path, folder / "data.csv", dictionary, rows_of(folder / "data.csv"))


def test_json_records_with_arms_and_repeating_events(tmp_path):
    recorded = json.loads(reference_data("redcap/redcap-etl/repeating-events.json").read_text("utf-8"))
    export, dictionary = (write(tmp_path / f"{key}.json", recorded[key]) for key in ("records", "metadata"))
    check_every_form(tmp_path, export, dictionary, recorded["records"])
    columns = {column for field in read_dictionary(dictionary).fields.values() for column in field.columns}
    assert columns == {
        n["export_field_name"] for n in recorded["fieldNames"] if not n["export_field_name"].endswith("_complete")
    }


def test_decimal_commas_and_values_that_break_their_validation(tmp_path):
    commas = reference_data("redcap/redcapr/decimal-comma/data.csv")
    assert score(commas, "--mapping", probe(tmp_path, "demographics", "height", "decimal"))[0]["scores"] == {"n": 1.54}
    broken = reference_data("redcap/redcapr/potentially-problematic-values/data.csv")
    lines = score(broken, "--mapping", probe(tmp_path, "form_1", "integer_before_validation", "integer"), expect=1)
    assert ["a whole number" in line["error"] for line in lines] == [True, True]


def test_odd_checkbox_codes_give_the_columns_that_redcap_exports():
    folder = reference_data("redcap/redcaptidier/classic-survey")
    boxes = [field for field in read_dictionary(folder / "metadata.json").fields.values() if field.type == "checkbox"]
    assert [column for field in boxes for column in field.columns] == [
        c for c in rows_of(folder / "data.csv")[0] if "___" in c
    ]


@pytest.mark.parametrize("name", ["bridge2ai", "redcapr/potentially-problematic-dictionary"])
def test_dictionaries_with_no_export(name):
    path = reference_data(f"redcap/{name}/dictionary.csv")
    fields = read_dictionary(path).fields
    assert list(fields) == [row["Variable / Field Name"] for row in rows_of(path)]
    assert all(field.choices for field in fields.values() if field.type == "radio" and field.choice_text)
