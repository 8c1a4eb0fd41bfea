"""Third-party FHIR servers, started on loopback."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import requests

NODE_FOLDER = Path(__file__).parent.parent / "conformance"


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


class Remote:
    """A real server, with the same `put` and `all` as the one in memory."""

    def __init__(self, url, headers=None):
        self.url, self.session = url, requests.Session()
        self.session.headers.update({"Content-Type": "application/fhir+json", **(headers or {})})

    def put(self, resource):
        address = f"{self.url}/{resource['resourceType']}"
        method, address = ("PUT", f"{address}/{resource['id']}") if "id" in resource else ("POST", address)
        reply = self.session.request(method, address, json=resource, timeout=60)
        assert reply.ok, reply.text
        return reply.json()

    def delete(self, kind, name):
        self.session.delete(f"{self.url}/{kind}/{name}", timeout=60).raise_for_status()

    def all(self, kind):
        found, url = [], f"{self.url}/{kind}?_count=500"
        while url:
            bundle = self.session.get(url, timeout=60).json()
            assert bundle["resourceType"] == "Bundle", bundle
            found += [entry["resource"] for entry in bundle.get("entry", ())]
            url = next((link["url"] for link in bundle.get("link", ()) if link["relation"] == "next"), None)
        return found


@contextmanager
def _started(command, folder, port):
    def answers():
        assert process.poll() is None, (folder / "peer.log").read_text()
        try:
            return requests.get(f"http://127.0.0.1:{port}/fhir/metadata", timeout=30) is not None
        except requests.ConnectionError:
            return False

    with (
        (folder / "peer.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            wait_until(answers)
            yield f"http://127.0.0.1:{port}/fhir"
        finally:
            process.kill()


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def sekmet(folder, **settings):
    folder.mkdir(exist_ok=True)
    port = _free_port()
    basics = {"host": "127.0.0.1", "port": port, "base_url": f"http://127.0.0.1:{port}/fhir", "log_inbound": False}
    (folder / "settings.yaml").write_text(json.dumps(basics | {"simulator": {"enabled": False}} | settings))
    command = [
        sys.executable,
        "-m",
        "uvicorn",
        "--factory",
        "sekmet.main:app_factory",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--log-level",
        "warning",
    ]
    with _started(command, folder, port) as url:
        yield Remote(url)


@contextmanager
def medplum(folder):
    port = _free_port()
    with _started(["node", "--experimental-websocket", NODE_FOLDER / "medplum.mjs", str(port)], folder, port) as url:
        yield Remote(url)


def node(script, document):
    """Run one of the scripts in tests/conformance: JSON in, JSON out."""
    command = ["node", "--experimental-websocket", NODE_FOLDER / script]
    done = subprocess.run(command, input=json.dumps(document), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)
