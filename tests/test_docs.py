"""Run each page of the manual from top to bottom, against the stand-ins.

A block whose fence names a file is saved as that file. `sh` and `python` blocks are run.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel

from promsync.cli.main import app
from promsync.config import model
from promsync.redcap import mapping
from tests.support.cli import EXAMPLES, ROOT, reference_data, run, write
from tests.support.data import enrol, extent, form, live, response
from tests.support.loopback import Reply
from tests.support.peers import wait_until
from tests.support.redcap import TOKEN

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# What must be true once a page has been followed.
OUTCOMES = {
    "README.md": lambda fhir, redcap, _: (
        live(fhir, "basis-total") == [("p1", 6)] and redcap.value("1", "basis_total") == "6"
    ),
    "fhir.md": lambda fhir, *_: live(fhir) == [("p1", 3)],
    "serve.md": lambda _, redcap, printed: (
        "basis-total" in printed and wait_until(lambda: redcap.value("1", "voils_extent"))
    ),
    "adding-instruments.md": lambda *seen: "12 (moderate)" in seen[2] and "2: no total" in seen[2],
}


def as_smart_server(fhir):
    def intercept(request, proceed):
        if "well-known" in request.path or request.path.endswith("/token"):
            return Reply(body={"token_endpoint": f"{fhir.url}/token", "access_token": "t"})
        return proceed()

    fhir.intercept = intercept


def start_service(stack, folder, environment):
    log = folder / "serve.log"
    output = stack.enter_context(log.open("w"))
    process = stack.enter_context(
        subprocess.Popen(["promsync", "serve", "--port", "0"], cwd=folder, env=environment, stderr=output)
    )
    stack.callback(process.kill)
    return wait_until(lambda: re.search(r"Listening on (\S+)/", log.read_text()))[1]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("^```sh", page.read_text("utf-8"), re.MULTILINE)],
    ids=lambda page: page.name,
)
def test_a_pages_commands_and_configs_work(page, tmp_path, redcap, fhir):
    text, printed = page.read_text("utf-8"), ""
    if absent := [tool for tool in ("curl", "openssl") if f"{tool} " in text and not shutil.which(tool)]:
        pytest.skip(f"this page needs {absent[0]}")
    if "bridge2ai.csv" in text:
        shutil.copyfile(reference_data("redcap/bridge2ai/dictionary.csv"), tmp_path / "bridge2ai.csv")
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    enrol(redcap, fhir, 1)
    redcap.save("1", form("basis", {"q7": 6}))
    fhir.put(response("voils", extent(3)))
    as_smart_server(fhir)
    addresses = {"https://redcap.example.org/api/": redcap.url, "https://fhir.example.org/r4": fhir.url}
    environment = os.environ | {
        "REDCAP_TOKEN": TOKEN,
        "FHIR_TOKEN": "t",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    with ExitStack() as stack:
        for language, name, body in BLOCK.findall(text):
            for example, real in addresses.items():
                body = body.replace(example, real)
            if name == "output":
                assert json.loads(body) in map(json.loads, printed.splitlines())
            elif name:
                write(tmp_path / name, body)
            elif language in ("sh", "python"):
                script = re.sub(r"(?m)^(make |promsync serve).*$", "", body)
                command = (
                    ["bash", "-eo", "pipefail", "-c", script] if language == "sh" else [sys.executable, "-c", body]
                )
                done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
                assert done.returncode == 0, body + done.stdout + done.stderr
                printed += done.stdout
                if "promsync serve" in body:
                    addresses["http://127.0.0.1:8080"] = start_service(stack, tmp_path, environment)
            else:
                assert language != "toml", "name the file in the fence, so that it is tested"
        assert page.name not in OUTCOMES or OUTCOMES[page.name](fhir, redcap, printed)
    for path in tmp_path.glob("*.toml"):
        if re.search("^instrument =", path.read_text("utf-8"), re.MULTILINE):
            run("instruments", "check", path)


def options_of(command):
    own = [name for parameter in command.params for name in parameter.opts if name.startswith("--")]
    return own + [name for each in getattr(command, "commands", {}).values() for name in options_of(each)]


def test_the_manual_has_every_key_and_option():
    sections = [
        each
        for module in (model, mapping)
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, BaseModel)
    ]
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [key for section in sections for key in section.model_fields if f"`{key}`" not in manual] == []
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [option for option in options_of(typer.main.get_command(app)) if f"`{option}" not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_exist(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert all(f"\n{name}:" in (ROOT / "Makefile").read_text() for name in re.findall(r"(?m)(?:^|`)make (\w+)", text))
