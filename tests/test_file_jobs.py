"""Jobs that read a FHIR file, or write to a folder."""

import json

import pytest

from tests.support.cli import MRN_SYSTEM, Site, fhir_server, write
from tests.support.data import extent, live, patient, response

ELSEWHERE, PLACEHOLDER = "https://portal.example/fhir", "urn:uuid:11111111-1111-4111-8111-111111111111"


def bundle_job(folder, fhir, subject, base=ELSEWHERE, **job):
    """In the Bundle, the person who is p2 on the server is called p1."""
    fhir.put(patient(1))
    fhir.put(patient(2))
    person = patient(2) | {"id": "p1"}
    given = response("voils", extent(2), subject={"reference": subject}, contained=[person] * (subject == "#p1"))
    entries = [
        {"fullUrl": f"{base}/QuestionnaireResponse/r1", "resource": given},
        {"fullUrl": PLACEHOLDER if subject == PLACEHOLDER else f"{base}/Patient/p1", "resource": person},
    ]
    write(folder / "b.json", {"resourceType": "Bundle", "type": "collection", "entry": entries})
    return Site(folder, {"type": "file", "path": "b.json"}, [fhir_server(fhir)], **job)


@pytest.mark.parametrize("subject", ["Patient/p1", f"{ELSEWHERE}/Patient/p1", PLACEHOLDER, "#p1"])
def test_a_patient_in_the_file_is_looked_up_by_identifier(tmp_path, fhir, subject):
    bundle_job(tmp_path, fhir, subject, patient={"system": MRN_SYSTEM}).sync()
    assert live(fhir) == [("p2", 2)]


@pytest.mark.parametrize("at_home", [True, False])
def test_another_servers_ids_are_not_taken_for_the_sinks(tmp_path, fhir, at_home):
    bundle_job(tmp_path, fhir, "Patient/p1", fhir.url if at_home else ELSEWHERE).sync()
    expected = "Patient/p1" if at_home else f"{ELSEWHERE}/Patient/p1"
    assert {each["subject"]["reference"] for each in fhir.all("Observation")} == {expected}


def test_a_subject_that_exists_only_in_its_bundle_is_held(tmp_path, fhir):
    assert "patient.system" in bundle_job(tmp_path, fhir, PLACEHOLDER).sync(expect=1).err
    assert fhir.writes == 0


def test_a_folder_sink_replaces_only_its_own_files(tmp_path):
    content = json.dumps(response("voils", extent(2))) + "\n"
    source = write(tmp_path / "QuestionnaireResponse.ndjson", content)
    site = Site(tmp_path, {"type": "file", "path": source.name}, [{"type": "file", "path": "."}])
    assert "is not ours" in site.run("check", expect=2).out
    site.sync(expect=2)
    assert source.read_text() == content
    site.job["sinks"] = [{"type": "file", "path": "out", "provenance": True}]
    for _ in range(2):
        site.sync()
        (tmp_path / "out" / ".promsync-store.sqlite").unlink()
