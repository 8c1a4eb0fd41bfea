"""Against sekmet, a FHIR server that we did not write."""

import pytest

from tests.support import peers
from tests.support.cli import EXAMPLES, MRN_SYSTEM, Site, fhir_server, redcap_source, write
from tests.support.data import coded, enrol, extent, form, live, patient, response, voils
from tests.support.keys import private_key_pem
from tests.support.loopback import Proxy

KINDS = ("Observation", "QuestionnaireResponse", "Provenance")


def versions(server):
    return {(kind, r["id"]): r["meta"]["versionId"] for kind in KINDS for r in server.all(kind)}


def test_redcap_to_fhir_and_redcap(tmp_path, redcap, sekmet):
    enrol(redcap, sekmet, 3)
    redcap.save("1", form("basis", {"q1": 8, "q2": 2, "q7": 7, "weight_kg": 81, "height_cm": 180}))
    sinks = [fhir_server(sekmet, provenance=True), {"type": "redcap"}]
    site = Site(tmp_path, redcap_source(redcap), sinks, ["voils", "basis"], measurements=True)
    assert "does not list QuestionnaireResponse" in site.run("check").out
    site.sync("--validate")
    assert (live(sekmet, "basis-total"), redcap.value("1", "basis_total")) == ([("p1", 7.5)], "7.5")
    first = versions(sekmet)
    links = [link["reference"] for o in sekmet.all("Observation") for link in o["derivedFrom"] + o.get("hasMember", [])]
    assert {tuple(link.split("/")) for link in links} <= first.keys()
    assert len(first) == 3 * (3 + 2) + (6 + 3 + 2)
    site.sync()
    site.lose_state()
    site.job["sinks"][0]["write"] = "id"
    site.sync()
    assert versions(sekmet) == first
    redcap.save("2", voils(5))
    del redcap.records["3"]
    site.lose_state()
    site.sync()
    assert (live(sekmet), versions(sekmet).keys()) == ([("p1", 2), ("p2", 5)], first.keys())


def test_fhir_to_fhir(tmp_path, sekmet):
    for number in range(7):
        sekmet.put(response("voils", extent(2), f"r{number}"))
    site = Site(tmp_path, fhir_server(sekmet, page_size=3), [fhir_server(sekmet)])
    site.sync()
    first = versions(sekmet)
    site.sync()
    site.sync("--full")
    assert (versions(sekmet), len(first)) == (first, 7 * 4)
    sekmet.put(response("voils", extent(4), "r0", status="amended"))
    sekmet.put(response("voils", extent(2), "r1", status="entered-in-error"))
    site.sync()
    sekmet.delete("QuestionnaireResponse", "r2")
    site.sync("--full")
    assert live(sekmet) == [("p1", 2)] * 4 + [("p1", 4)]


def test_every_example_from_a_file_to_fhir(tmp_path, sekmet):
    for number in range(1, 9):
        sekmet.put(patient(number, identifier=[{"system": MRN_SYSTEM, "value": f"SYNTHETIC-{number:03}"}]))
    source = {"type": "file", "path": str(EXAMPLES / "redcap-export.csv")}
    names = ["basis", "das", "basqid", "voils", "htn-prom"]
    site = Site(tmp_path, source, [fhir_server(sekmet)], names, patient={"field": "mrn", "system": MRN_SYSTEM})
    site.sync()
    assert [len(coded(sekmet.all("Observation"), name)) for name in names] == [3, 2, 3, 3, 3]
    assert "14 unchanged" in site.sync("--full").out


@pytest.mark.parametrize("applied", [True, False])
def test_killing_the_process_in_the_middle_of_a_write(tmp_path, redcap, sekmet, applied):
    enrol(redcap, sekmet, 12)
    with Proxy(sekmet.url) as proxy:
        site = Site(tmp_path, redcap_source(redcap), [fhir_server(proxy, bundle_size=12), {"type": "redcap"}])

        def kill_at_the_second_write(request, proceed):
            if request.method == "POST" and sum(each.method == "POST" for each in proxy.requests) == 2:
                if applied:
                    proceed()
                process.kill()
                raise ConnectionError
            return proceed()

        proxy.intercept = kill_at_the_second_write
        with site.start("sync") as process:
            assert process.wait(120) == -9
        assert len(live(sekmet)) == (6 if applied else 3)
        redcap.save("5", voils(4))
        del redcap.records["6"]
        site.sync()
    assert live(sekmet) == sorted([(f"p{n}", 4 if n == 5 else 2) for n in range(1, 13) if n != 6], key=str)
    assert [run["outcome"] for run in site.status()["runs"]] == ["ok", "interrupted"]


@pytest.mark.parametrize("algorithm", ["RS384", "ES384"])
def test_smart_sign_in_with_the_key_that_jwks_prints(site, redcap, tmp_path, algorithm):
    write(tmp_path / "key.pem", private_key_pem(algorithm))
    auth = {"type": "smart", "client_id": "promsync", "private_key": {"file": "key.pem"}}
    site.job["sinks"][0]["auth"] = auth
    keys = site.run("jwks").json
    assert (keys["keys"][0]["alg"], "d" in keys["keys"][0]) == (algorithm, False)
    security = {
        "types": ["smart", "bearer"],
        "tokens": ["admin"],
        "smart_clients": [{"client_id": "promsync", "jwks": keys}],
    }
    with peers.sekmet(tmp_path / "sekmet", server_auth=security) as server:
        server.session.headers["Authorization"] = "Bearer admin"
        enrol(redcap, server, 2)
        site.job["sinks"] = [fhir_server(server)]
        assert "HTTP 401" in site.sync(expect=3).err
        site.job["sinks"] = [fhir_server(server, auth=auth | {"client_id": "stranger"})]
        assert "invalid_client" in site.sync(expect=3).err
        site.job["sinks"] = [fhir_server(server, auth=auth)]
        assert "auth.scope" in site.sync(expect=3).err  # sekmet lets only a wildcard scope post a transaction.
        site.job["sinks"] = [fhir_server(server, auth=auth | {"scope": "system/*.crus"})]
        site.sync()
        assert live(server) == [("p1", 2), ("p2", 2)]
