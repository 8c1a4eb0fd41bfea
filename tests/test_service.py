"""`promsync serve`, as a process of its own."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
import requests

from tests.support.cli import Site, fhir_server, write
from tests.support.data import BASE, coded, enrol, extent, live, response, voils
from tests.support.fhir import Fhir
from tests.support.loopback import Reply
from tests.support.peers import wait_until

SECRET = "a-long-secret-for-tests"


def with_hook(site):
    write(site.folder / "hook", SECRET)
    site.job |= {"hook_secret": {"file": "hook"}, "every": "1h"}
    return site


def metric(url, name):
    lines = requests.get(f"{url}/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name + "{"))


def test_a_redcap_trigger_leads_to_observations_and_sigterm_ends_it(site, redcap, fhir):
    with with_hook(site).serving() as url:
        redcap.trigger_url = f"{url}/hooks/clinic/{SECRET}"
        fhir.put(
            {
                "resourceType": "Patient",
                "id": "p1",
                "identifier": [{"system": site.job["patient"]["system"], "value": "m"}],
            }
        )
        redcap.save("1", {"mrn": "m", **voils(3)})
        wait_until(lambda: live(fhir) == [("p1", 3)] and redcap.value("1", "voils_extent") == "3")
        site.process.send_signal(signal.SIGTERM)
        assert site.process.wait(30) == 0
    assert SECRET not in site.log.read_text()


@pytest.mark.parametrize("with_payload", [False, True])
def test_a_real_subscription_on_sekmet_leads_to_observations(tmp_path, sekmet, with_payload):
    with with_hook(Site(tmp_path, fhir_server(sekmet), [fhir_server(sekmet)])).serving() as url:
        channel = {"type": "rest-hook", "endpoint": f"{url}/hooks/clinic/{SECRET}"}
        if with_payload:
            channel |= {
                "endpoint": f"{url}/hooks/clinic",
                "payload": "application/fhir+json",
                "header": [f"Authorization: Bearer {SECRET}"],
            }
        sekmet.put(
            {
                "resourceType": "Subscription",
                "status": "requested",
                "reason": "scores",
                "criteria": "QuestionnaireResponse?",
                "channel": channel,
            }
        )
        wait_until(lambda: sekmet.all("Subscription")[0]["status"] == "active")
        sekmet.put(response("voils", extent(4)))
        wait_until(lambda: live(sekmet) == [("p1", 4)])


def test_500_triggers_lose_nothing_double_nothing_and_keep_to_the_rate_limit(site, redcap, fhir):
    del site.job["source"]["requests_per_minute"]
    enrol(redcap, fhir, 50)
    with with_hook(site).serving() as url, ThreadPoolExecutor(8) as pool:
        redcap.trigger_url = f"{url}/hooks/clinic/{SECRET}"
        redcap.requests.clear()

        def edit_ten_times(number):
            for value in [1, 3, 1, 3, 1, 3, 1, 3, 1, 5]:
                redcap.save(str(number), voils(value))

        list(pool.map(edit_ten_times, range(1, 51)))
        wait_until(lambda: [redcap.value(record, "voils_extent") for record in redcap.records] == ["5"] * 50)
        assert [value for _, value in live(fhir)] == [5] * 50
        assert (len(fhir.all("Observation")), metric(url, "promsync_triggers_total")) == (150, 500)
        assert len(redcap.requests) < 240


def test_a_wrong_secret_starts_nothing(site, redcap):
    with with_hook(site).serving() as url:
        redcap.requests.clear()
        for path in (
            "clinic",
            "clinic/",
            "clinic/wrong",
            f"clinic/{SECRET[:-1]}",
            "clinic/é",
            f"other/{SECRET}",
            "other/",
        ):
            assert requests.post(f"{url}/hooks/{path}").status_code == 404
        time.sleep(1.5)
        assert redcap.requests == []
        assert requests.put(f"{url}/hooks/clinic/Patient/1", headers={"X-Promsync-Secret": SECRET}).ok
        wait_until(lambda: redcap.requests)


def test_polling_goes_on_beside_a_failing_job_and_the_page_tells_both(site, redcap, fhir):
    with Fhir() as broken:
        broken.fail(Reply(503))
        site.top["jobs"] = {
            "broken": {"instruments": ["das"], "source": fhir_server(broken), "sinks": [fhir_server(broken)]}
        }
        site.job["every"] = "1s"
        with site.serving(ready=False) as url:
            enrol(redcap, fhir, 1)
            redcap.save("<script>alert(1)</script>", {"mrn": "MRN-779999", **voils(2)})
            wait_until(lambda: live(fhir) and metric(url, "promsync_held_responses") == 1)
            assert requests.get(f"{url}/readyz").status_code == 503
            page = wait_until(lambda: "1 held" in (text := requests.get(url).text) and "failing" in text and text)
            assert all(
                text in page for text in ("failing", "HTTP 503", "1 held", "register the patient", "&lt;script&gt;")
            )
            assert "<script" not in page
            assert "MRN-77" not in page + requests.get(f"{url}/metrics").text


def test_extract_scores_and_stores_nothing(site, fhir):
    given = response("voils", extent(4))
    wrapped = {"resourceType": "Parameters", "parameter": [{"name": "questionnaire-response", "resource": given}]}
    with site.serving() as url:
        address = f"{url}/fhir/QuestionnaireResponse/$extract"
        for body in (given, wrapped):
            (returned,) = requests.post(address, json=body).json()["parameter"]
            observations = [entry["resource"] for entry in returned["resource"]["entry"]]
            assert (returned["name"], returned["resource"]["type"]) == ("return", "transaction")
            assert coded(observations, "voils-extent")[0]["valueQuantity"]["value"] == 4
        assert fhir.writes == 0
        refusals = [
            (422, requests.post(address, json=response("voils", extent(6)))),
            (422, requests.post(address, json=given | {"status": "in-progress"})),
            (422, requests.post(address, json=given | {"item": "words"})),
            (400, requests.post(address, data="[" * 5000)),
            (400, requests.post(address, json={"resourceType": "Patient"})),
            (404, requests.get(f"{url}/fhir/Questionnaire/none")),
            (405, requests.get(address)),
        ]
        assert [(r.status_code, r.json()["resourceType"]) for _, r in refusals] == [
            (s, "OperationOutcome") for s, _ in refusals
        ]
        assert requests.get(f"{url}/fhir/Questionnaire/voils").json()["version"] == "1.0.0"
        assert requests.get(f"{url}/fhir/Questionnaire", {"url": f"{BASE}/Questionnaire/voils"}).json()["total"] == 1
        assert (
            requests.get(f"{url}/fhir/metadata").json()["rest"][0]["resource"][1]["operation"][0]["name"] == "extract"
        )


@pytest.mark.parametrize(("overlay", "status"), [({}, 200), ({"scales": {"extent": {"reversed": []}}}, 422)])
def test_extract_knows_every_jobs_aliases_and_does_not_choose_between_rules(site, overlay, status):
    write(site.folder / "m.toml", {"instrument": "voils", "aliases": ["Questionnaire/7"], "overlay": overlay})
    site.top = {"jobs": {"ward": site.job | {"instruments": ["m.toml"]}}}
    with site.serving() as url:
        given = response("voils", extent(4), questionnaire="Questionnaire/7")
        reply = requests.post(f"{url}/fhir/QuestionnaireResponse/$extract", json=given)
    assert (reply.status_code, "different rules" in reply.text) == (status, status == 422)


def test_a_large_body_is_refused_before_it_is_sent(site):
    with site.serving() as url, socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30) as connection:
        connection.sendall(
            b"POST /fhir/QuestionnaireResponse/$extract HTTP/1.1\r\n"
            b"Host: localhost\r\nContent-Length: 999999999\r\n\r\n"
        )
        assert b" 413 " in connection.recv(100)
        assert requests.get(url, headers={"Host": "rebound.example"}).status_code == 403


def test_a_token_guards_the_page_metrics_and_extract(site):
    assert "serve.token is required" in site.run("serve", "--host", "0.0.0.0", expect=2).err
    with_hook(site).top["serve"] = {"token": {"file": "hook"}}
    with site.serving() as url:
        assert requests.post(f"{url}/fhir/QuestionnaireResponse/$extract", json={}).status_code == 401
        for path in ("/", "/metrics"):
            assert (
                requests.get(url + path).status_code == requests.get(url + path, auth=("", "wrong")).status_code == 401
            )
            assert requests.get(url + path, auth=("anyone", SECRET)).ok
            assert requests.get(url + path, headers={"Authorization": f"Bearer {SECRET}"}).ok
