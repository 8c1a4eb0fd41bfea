"""Signing in, TLS, and what must never leak."""

import base64
import itertools
import re
import ssl

import pytest

from tests.support.cli import Site, fhir_server, redcap_source, write
from tests.support.data import enrol, live, mrn, patient, project, voils
from tests.support.fhir import Fhir, outcome
from tests.support.keys import private_key_pem, self_signed
from tests.support.loopback import HANG_UP, Loopback, Reply
from tests.support.redcap import TOKEN, Redcap

SECRET = "s3cret-for-tests"


def basic(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)


@pytest.mark.parametrize(
    ("auth", "header"),
    [
        ({"type": "bearer", "token": {"env": "SECRET"}}, f"Bearer {SECRET}"),
        ({"type": "basic", "username": "u", "password": {"env": "SECRET"}}, basic(f"u:{SECRET}")),
    ],
)
def test_fixed_credentials(site, fhir, auth, header):
    site.job["sinks"][0]["auth"] = auth
    site.sync()
    assert {request.headers["Authorization"] for request in fhir.requests} == {header}


@pytest.mark.parametrize("expiry", ["announced", "unannounced"])
def test_oauth2_tokens_are_renewed_in_the_middle_of_a_run(site, redcap, fhir, expiry):
    enrol(redcap, fhir, 2)
    numbers, uses = itertools.count(), {}

    def issue(request, _):
        assert (request.headers["Authorization"], request.form["grant_type"]) == (
            basic(f"app:{SECRET}"),
            "client_credentials",
        )
        uses[f"Bearer {(token := f't{next(numbers)}')}"] = 2
        return Reply(body={"access_token": token, "expires_in": 0 if expiry == "announced" else 300})

    def admit(request, proceed):
        uses[request.headers["Authorization"]] -= 1
        return proceed() if uses[request.headers["Authorization"]] >= 0 else Reply(401)

    with Loopback() as login:
        login.intercept, fhir.intercept = issue, admit
        site.job["sinks"][0]["auth"] = {
            "type": "oauth2",
            "client_id": "app",
            "client_secret": {"env": "SECRET"},
            "token_url": login.url,
        }
        site.sync()
    assert len(live(fhir)) == 2
    assert len(uses) > 2
    assert (min(uses.values()) < 0) == (expiry == "unannounced")


def test_a_record_id_that_is_an_mrn_stays_private_when_its_copy_is_blanked(site, redcap, fhir):
    fhir.put(patient(1))
    redcap.save(mrn(1), {"mrn": mrn(1), **voils(2)})
    site.sync()
    redcap.save(mrn(1), {"mrn": ""})
    assert mrn(1) not in site.sync(expect=1).err
    assert mrn(1).encode() not in (site.folder / "promsync.sqlite").read_bytes()


@pytest.mark.parametrize("copy", [mrn(1), ""])
def test_a_report_on_a_job_logs_no_record_id_that_is_an_mrn(site, redcap, copy):
    redcap.save(mrn(1), {"mrn": copy, **voils(2), "voils_extent_3": 9})
    logs = site.run("report", "--job", "clinic", "--html", site.folder / "r.html", expect=1).err
    assert "voils_extent_3" in logs
    assert mrn(1) not in logs


def test_credentials_never_go_to_another_origin(site, redcap, fhir, tmp_path):
    write(tmp_path / "key.pem", private_key_pem("ES384"))
    with Loopback() as elsewhere:
        redirect = Reply(307, headers={"Location": elsewhere.url})
        redcap.fail(redirect)
        assert "redirects are not followed" in site.sync(expect=3).err
        redcap.intercept = None
        fhir.fail(redirect)
        site.job["sinks"][0]["auth"] = {"type": "bearer", "token": {"env": "SECRET"}}
        site.sync(expect=3)
        fhir.intercept, fhir.page_size, fhir.link_base = None, 1, f"{elsewhere.url}/fhir/"
        enrol(redcap, fhir, 3)
        site.sync()
        fhir.fail(Reply(body={"token_endpoint": elsewhere.url}), lambda request: "well-known" in request.path)
        site.job["sinks"][0]["auth"] = {"type": "smart", "client_id": "app", "private_key": {"file": "key.pem"}}
        assert "set auth.token_url" in site.sync("--full", expect=3).err
        assert elsewhere.requests == []


def test_tls_is_verified_with_a_private_ca_and_a_client_certificate(tmp_path):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*self_signed(tmp_path, "server"))
    context.load_verify_locations(self_signed(tmp_path, "client")[0])
    context.verify_mode = ssl.CERT_REQUIRED
    with Redcap(project("voils"), tls=context) as redcap, Fhir(tls=context) as fhir:
        enrol(redcap, fhir, 1)
        site = Site(tmp_path, redcap_source(redcap), [fhir_server(fhir)])
        for server in (site.job["source"], site.job["sinks"][0]):
            assert "set ca_file" in site.sync(expect=3).err
            server["ca_file"] = "server.crt"
            site.sync(expect=3)
            server |= {"client_cert": "client.crt", "client_key": "client.key"}
        site.sync()
        assert live(fhir) == [("p1", 2)]


@pytest.mark.parametrize("log_format", ["text", "json"])
@pytest.mark.parametrize("id_is_mrn", [False, True])
def test_no_token_key_answer_or_mrn_reaches_the_logs_or_the_state(site, redcap, fhir, tmp_path, log_format, id_is_mrn):
    key = private_key_pem("RS384")
    write(tmp_path / "key.pem", key)
    site.job["sinks"][0]["auth"] = {
        "type": "smart",
        "client_id": "app",
        "private_key": {"file": "key.pem"},
        "token_url": f"{fhir.url}/token",
    }
    enrol(redcap, fhir, 3)
    redcap.save("4", {"mrn": mrn(4), **voils(2)})
    redcap.save("2", {"voils_extent_3": "answer-in-words"})
    redcap.save("3", {"voils_extent_5": 1})  # Scores 1.67.
    if id_is_mrn:
        redcap.records = {mrn(int(record)): rows for record, rows in redcap.records.items()}
        del site.job["patient"]["field"]
    logs = ""

    def echo(request, status):
        said = f"{request.target} {request.headers} {request.body} {request.form} {redcap.records}"
        return (
            Reply(status, outcome(said, code=said) | {"error": said, "error_description": said}) if status else HANG_UP
        )

    for status, refused in itertools.product(
        (400, 401, 500, 200, 0), ("Patient", "Bundle", "data", "records%5B0", "grant_type")
    ):

        def intercept(request, proceed, status=status, refused=refused):
            if refused in request.path or refused.encode() + b"=" * (refused == "data") in request.body:
                return echo(request, status)
            return Reply(body={"access_token": SECRET}) if request.path.endswith("/token") else proceed()

        redcap.intercept = fhir.intercept = intercept
        ran = site.sync("--full", "--log-format", log_format, expect=None)
        logs += ran.out + ran.err
    logs += site.run("status", "--runs", "50").out + site.run("check", expect=None).out
    state = b"".join(path.read_bytes() for path in tmp_path.glob("promsync.sqlite*")).decode("latin-1")
    assert "voils_extent_3" in logs
    assert "voils_extent_3" in state
    for private in (TOKEN, SECRET, key.splitlines()[2], "eyJhbGci", "MRN-77", "answer-in-words"):
        assert private not in logs
        assert private not in state
    assert not re.search(r"(?<![\d:])1\.67", logs + state)  # The score, and not the seconds of a timestamp.
    assert (mrn(2) in str(site.status("--reveal"))) == id_is_mrn
