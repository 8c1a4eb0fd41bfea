"""Everything that we ship or write passes two validators, and Medplum's router takes a sync."""

import pytest
import requests

from tests.support import peers, reference
from tests.support.cli import EXAMPLES, MRN_SYSTEM, Site, fhir_server, redcap_source, run, write
from tests.support.data import enrol, extent, form, live, patient, response, voils

pytestmark = pytest.mark.conformance


def assert_valid(resources):
    findings = peers.node("validate.mjs", resources)
    assert len(findings) == len(resources) > 0
    assert [
        (r["resourceType"], found) for r, found in zip(resources, findings, strict=True) if any(found.values())
    ] == []


def test_each_validator_can_fail():
    observation = {"resourceType": "Observation", "status": "final", "code": {"text": "x"}, "valueString": "x"}
    both, status = peers.node(
        "validate.mjs", [observation | {"dataAbsentReason": {"text": "x"}}, observation | {"status": "done"}]
    )
    assert both["medplum"]
    assert status["fhir"]


def test_shipped_converted_and_shortened_questionnaires(tmp_path):
    scales = write(
        tmp_path / "s.toml",
        {
            "form": "basis",
            "name": "own",
            "scales": {"total": {"members": ["basis_q1..basis_q9"], "bands": {"low": 0}}},
            "weights": {"NA": "NA", **{str(n): n for n in range(11)}},
        },
    )
    run("instruments", "from-redcap", scales, "--dictionary", EXAMPLES / "redcap-dictionary.csv", "--out", tmp_path)
    run("analyze", EXAMPLES / "basqid-visits.csv", "--write-kept", tmp_path / "kept.json")
    names = [*reference.NAMES, tmp_path / "own.json", tmp_path / "kept.json"]
    assert_valid([run("instruments", "show", name, "--questionnaire").json for name in names])


@pytest.mark.parametrize("layout", ["panel", "components"])
def test_every_kind_of_resource_that_a_sync_writes(tmp_path, fhir, layout):
    text = (EXAMPLES / "redcap-export.csv").read_text("utf-8")
    export = write(tmp_path / "e.csv", text)
    write(tmp_path / "das.toml", {"instrument": "das", "overlay": {"scales": {"total": {"bands": {"low": 0}}}}})
    subjects = {"field": "mrn", "system": MRN_SYSTEM, "subject": "identifier"}
    names = ["basis", "das.toml", "basqid", "voils", "htn-prom"]
    sinks = [fhir_server(fhir, layout=layout, provenance=True)]
    site = Site(
        tmp_path,
        {"type": "file", "path": "e.csv"},
        sinks,
        names,
        patient=subjects,
        measurements=True,
        also_score=["incomplete"],
    )
    site.sync()
    write(
        export, "\n".join(line for line in text.replace("82.5", "83").splitlines() if not line.startswith(("2,", "4,")))
    )
    site.sync()
    assert {o["status"] for o in fhir.all("Observation")} == {"final", "preliminary", "amended", "entered-in-error"}
    assert_valid(
        [request.json for request in fhir.requests if request.method == "POST"] + list(fhir.resources.values())
    )


def test_what_publish_and_the_service_give(fhir_site, sekmet):
    run("instruments", "publish", "--url", sekmet.url)
    with fhir_site.serving() as url:
        replies = [requests.get(f"{url}/fhir/{path}") for path in ("metadata", "Questionnaire", "Questionnaire/none")]
        replies.append(
            requests.post(
                f"{url}/fhir/QuestionnaireResponse/$extract", json=response("voils", extent(2) | {"other": 1})
            )
        )
    assert_valid([*sekmet.all("CodeSystem"), *(reply.json() for reply in replies)])


def test_a_sync_against_medplums_router(tmp_path, redcap):
    with peers.medplum(tmp_path) as medplum:
        ids = [medplum.put({k: v for k, v in patient(n).items() if k != "id"})["id"] for n in range(1, 16)]
        enrol(redcap, None, 15)
        redcap.save("1", form("basis", {"q1": 8, "q2": 2}))
        site = Site(tmp_path, redcap_source(redcap), [fhir_server(medplum, provenance=True)], ["voils", "basis"])
        site.run("check")
        site.sync()
        assert live(medplum, "basis-total") == [(ids[0], 8)]
        site.lose_state()
        assert "16 unchanged" in site.sync().out
        redcap.save("1", voils(5))
        del redcap.records["2"]
        site.sync("--full")
        assert live(medplum) == sorted([(ids[0], 5), *((each, 2) for each in ids[2:])], key=str)
        stored = [medplum.all(kind) for kind in ("Observation", "QuestionnaireResponse", "Provenance")]
        assert list(map(len, stored)) == [15 * 3 + 6, 16, 16]
        assert "urn:uuid" not in str(stored)
        assert "created" in site.run("instruments", "publish").out
        assert "created" not in site.run("instruments", "publish").out


def test_medplums_router_as_a_source(tmp_path):
    with peers.medplum(tmp_path) as medplum:
        medplum.put(response("voils", extent(3), None))
        site = Site(tmp_path, fhir_server(medplum), [fhir_server(medplum)])
        site.sync()
        medplum.put(response("voils", extent(4), None))
        site.sync()
        assert live(medplum) == [("p1", 3), ("p1", 4)]
