"""Syncing over loopback HTTP: the REDCap stand-in on one side, and sekmet or the in-memory server on the other."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import requests

from benchmarks.measure import PROMSYNC, Row, once, ratio
from tests.support import peers
from tests.support.cli import Site, fhir_server, redcap_source, write
from tests.support.data import enrol, live, patient, project, voils
from tests.support.fhir import Fhir
from tests.support.loopback import Clock, Proxy
from tests.support.redcap import Redcap

RECORDS = 5000


def _site(folder: Path, redcap: Redcap, fhir: object, **source: object) -> Site:
    shutil.rmtree(folder / "site", ignore_errors=True)
    (folder / "site").mkdir()
    return Site(folder / "site", redcap_source(redcap, **source), [fhir_server(fhir), {"type": "redcap"}])


def _project(count: int, **more: object) -> Redcap:
    redcap = Redcap(project("voils"), **more)
    enrol(redcap, None, count)
    return redcap


def first_sync(folder: Path) -> Iterator[Row]:
    """Three equal pairs of servers: one to record the requests, one to replay them, and one for the timed sync."""
    with peers.sekmet(folder / "patients") as server:
        entries = [
            {"resource": patient(n), "request": {"method": "PUT", "url": f"Patient/p{n}"}}
            for n in range(1, RECORDS + 1)
        ]
        server.session.post(
            server.url, json={"resourceType": "Bundle", "type": "transaction", "entry": entries}
        ).raise_for_status()
    first, second, third = (shutil.copytree(folder / "patients", folder / name) for name in "abc")
    with peers.sekmet(first) as server, Proxy(server.url) as proxy, _project(RECORDS) as recorded:
        once(*PROMSYNC, "sync", "--config", _site(folder, recorded, proxy).config)
    with peers.sekmet(second) as server, _project(RECORDS) as redcap, requests.Session() as session:
        started = time.perf_counter()
        for url, sent in ((redcap.url, recorded.requests), (server.url, proxy.requests)):
            root = "/".join(url.split("/")[:3])
            for each in sent:
                session.request(
                    each.method, root + each.target, data=each.body, headers=each.headers
                ).raise_for_status()
        replay = time.perf_counter() - started
    with peers.sekmet(third) as server, _project(RECORDS) as redcap:
        ours = once(
            *PROMSYNC, "sync", "--config", _site(folder, redcap, server, requests_per_minute=240).config
        ).seconds
        assert len(live(server)) == len(redcap.imports) == RECORDS
    work, calls = "First sync of 5,000 REDCap records to sekmet and back", len(redcap.requests)
    yield ratio(work, "replaying its requests", ours, replay, 1.25)
    yield Row(
        work,
        "at most 1 REDCap request for 25 records",
        f"1 for {RECORDS / calls:.0f} ({calls} requests)",
        calls * 25 <= RECORDS,
    )
    searches = sum("/Patient" in each.path for each in proxy.requests)
    yield Row(work, "patient look-ups batched", f"{RECORDS / searches:.0f} patients a search", searches * 10 <= RECORDS)


def one_edit(folder: Path) -> Iterator[Row]:
    counts = []
    for size in (1000, 100_000):
        clock = Clock()
        with _project(size, clock=clock) as redcap, Fhir(clock=clock) as fhir:
            for number in range(1, size + 1):
                fhir.put(patient(number))
            site = _site(folder, redcap, fhir)
            for _ in range(2):  # The second run reads our own write-back.
                clock.advance(hours=1)
                once(*PROMSYNC, "sync", "--config", site.config)
                clock.advance(hours=1)
            redcap.save("500", voils(5))
            redcap.requests, fhir.requests = [], []
            once(*PROMSYNC, "sync", "--config", site.config)
            assert redcap.value("500", "voils_extent") == "5"
            counts.append(len(redcap.requests) + len(fhir.requests))
    measured = f"{counts[1]} requests ({counts[0]} among 1,000)"
    yield Row(
        "One edit among 100,000 synced records",
        "requests do not grow with the project",
        measured,
        counts[1] <= counts[0],
    )


def trigger(folder: Path) -> Iterator[Row]:
    with peers.sekmet(folder / "trigger") as server, _project(0) as redcap:
        site, delays = _site(folder, redcap, server, requests_per_minute=240), []
        site.job["hook_secret"] = {"file": write(folder / "hook", "a-long-secret-for-tests").as_posix()}
        with site.serving() as url:
            redcap.trigger_url = f"{url}/hooks/clinic/a-long-secret-for-tests"
            for number in range(1, 11):
                server.put(patient(number))
                started = time.perf_counter()
                enrol(redcap, None, 1, number)
                peers.wait_until(lambda number=number: len(live(server)) == number)
                delays.append(time.perf_counter() - started)
    measured = f"{max(delays):.2f} s at worst of 10, median {sorted(delays)[5]:.2f} s"
    yield Row(
        "From a save in REDCap to the Observation on sekmet, under `serve`", "under 2 s", measured, max(delays) < 2
    )
