"""Drive the command line, and write the configs that it reads."""

import io
import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import pytest
import requests
import tomli_w

from promsync.cli.main import main
from tests.support.peers import wait_until
from tests.support.redcap import TOKEN

ROOT = Path(__file__).parent.parent.parent
EXAMPLES = ROOT / "examples"
MRN_SYSTEM = "https://hospital.example/mrn"
COMMAND = [sys.executable, "-m", "promsync"]


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def json(self):
        return json.loads(self.out)


def run(*arguments, expect=0):
    """In this process, which is quicker. `expect=None` takes any exit code that is documented."""
    out, err = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    out.flush()
    ran = Ran(stopped.value.code or 0, out.buffer.getvalue().decode(), err.getvalue())
    assert ran.code in ((0, 1, 2, 3) if expect is None else (expect,)), ran
    return ran


def score(*arguments, expect=0):
    return run("score", *arguments, "--format", "json", expect=expect).lines


def reference_data(path):
    folder = Path(os.environ.get("PROMSYNC_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public reference files are absent; set PROMSYNC_REFERENCE_DATA to their folder")
    return folder / path


def write(path, content):
    """Text as it is, or a document as TOML or JSON."""
    if not isinstance(content, str):
        content = tomli_w.dumps(content) if path.suffix == ".toml" else json.dumps(content)
    path.write_bytes(content.encode())
    return path


def redcap_source(redcap, **more):
    source = {"type": "redcap", "url": redcap.url, "token": {"file": "token"}, "timezone": redcap.zone.key}
    return source | {"backoff": "0s", "retries": 2, "requests_per_minute": 100_000} | more


def fhir_server(server, **more):
    return {"type": "fhir", "url": server.url, "backoff": "0s", "retries": 2} | more


class Site:
    """A folder with a config of one job, `clinic`."""

    def __init__(self, folder, source, sinks, instruments=("voils",), **job):
        self.folder, self.top = folder, {}
        self.job = {"instruments": list(instruments), "source": source, "sinks": sinks}
        if source["type"] == "redcap":
            self.job["patient"] = {"field": "mrn", "system": MRN_SYSTEM}
        self.job |= job
        write(folder / "token", TOKEN + "\n")

    @property
    def config(self):
        job = {key: value for key, value in self.job.items() if value is not None}
        return write(self.folder / "promsync.toml", self.top | {"jobs": {"clinic": job, **self.top.get("jobs", {})}})

    def run(self, *arguments, expect=0):
        return run(*arguments, "--config", self.config, expect=expect)

    def sync(self, *arguments, expect=0):
        return self.run("sync", *arguments, expect=expect)

    def status(self, *arguments):
        return self.run("status", "--format", "json", *arguments).json["jobs"][0]

    def held(self):
        return {held["response"]: held["reason"] for held in self.status()["held"]}

    def lose_state(self):
        for path in self.folder.glob("promsync.sqlite*"):
            path.unlink()

    def start(self, *arguments):
        """As a process of its own, with its output in `self.log`."""
        self.log = self.folder / "process.log"
        with self.log.open("w") as log:
            return subprocess.Popen([*COMMAND, *arguments, "--config", self.config], stdout=log, stderr=log)

    @contextmanager
    def serving(self, ready=True):
        with self.start("serve", "--port", "0") as process:
            try:

                def address():
                    assert process.poll() is None, self.log.read_text()
                    return re.search(r"Listening on (\S+)/", self.log.read_text())

                self.process, url = process, wait_until(address)[1]
                wait_until(lambda: requests.get(f"{url}/{'readyz' if ready else 'healthz'}", timeout=30).ok)
                yield url
            finally:
                process.kill()
