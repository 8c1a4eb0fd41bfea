"""From what was typed on the command line to instruments, responses and dictionaries."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from promsync.cli.logs import log
from promsync.cli.options import DateOrder
from promsync.config.values import check_zone
from promsync.errors import InputError
from promsync.fhir.responses import ANY_STATUS
from promsync.files import catalog
from promsync.files.dictionaries import read_dictionary
from promsync.files.options import ReadOptions
from promsync.redcap.dictionary import Dictionary
from promsync.redcap.mapping import Mapping
from promsync.scoring.engine import score
from promsync.scoring.values import Response, Result


def choose_instruments(
    names: Sequence[str] | None, paths: Sequence[Path] | None, aliases: Sequence[str] | None = None
) -> list[Mapping]:
    """With none named, every built-in one is a candidate."""
    names, files = list(dict.fromkeys(names or ())), [str(path) for path in paths or ()]
    if strays := [file for file in files if not catalog.is_mapping_path(Path(file))]:
        raise InputError(f"--mapping takes a .toml file, and {strays[0]} is not one")
    if len(names) == len(files) == 1:
        mappings = [catalog.load(files[0], instrument=names[0])]
    else:
        mappings = [catalog.load(name) for name in (*names, *files) or catalog.shipped_names()]
    if aliases:
        if len(mappings) != 1:
            raise InputError("--alias needs exactly one --instrument")
        plan = mappings[0].plan
        return [replace(mappings[0], plan=replace(plan, aliases=(*plan.aliases, *aliases)))]
    return mappings


def read_options(
    chosen: bool,
    dictionary: Path | None,
    encoding: str | None,
    sheet: str | None,
    record_id: str | None,
    date_order: DateOrder | None,
    timezone: str | None,
    missing_codes: str,
    include_incomplete: bool,
) -> ReadOptions:
    try:
        zone = ZoneInfo(check_zone(timezone)) if timezone else None
    except ValueError as error:
        raise InputError(f"--timezone {error}") from None
    return ReadOptions(
        chosen=chosen,
        dictionary=dictionary,
        encoding=encoding,
        sheet=sheet,
        record_id=record_id,
        date_order=date_order.value if date_order else None,
        zone=zone,
        missing_codes=[code.strip() for code in missing_codes.split(",") if code.strip()],
        also_score=("unverified", "incomplete", ANY_STATUS) if include_incomplete else (),
    )


def require_one_source(file: object, job: str | None, what: str) -> None:
    if bool(file) == bool(job):
        raise InputError(f"give either {what} or --job")


def job_responses(config_path: Path, job: str, only: Sequence[Mapping] | None) -> Iterator[Response]:
    """Everything in a job's source. Nothing is written, and the state file is not touched."""
    from promsync.config.model import load_config
    from promsync.jobs.build import build_source, load_instruments

    config = load_config(config_path)
    config.select([job])
    mappings = load_instruments(config, job)
    if only and not (mappings := [m for m in mappings if m.plan.name in [each.plan.name for each in only]]):
        raise InputError(f"the job {job} does not have the instrument {only[0].plan.name}")
    with build_source(config.jobs[job], job, mappings, threading.Event()) as source:
        source.open()
        for batch in source.read(None, []):
            yield from batch.responses


def scored_loudly(responses: Iterable[Response]) -> Iterator[tuple[Response, Result | None]]:
    for response in responses:
        result = score(response)
        if response.problem:
            # With no identifier to compare it with, the record id may be one too.
            private = response.record_shows_patient or response.patient_problem
            log.warning("%s is left out: %s", "a response" if private else response.record, response.problem)
        yield response, result


def find_dictionary(path: Path | None, encoding: str | None, config_path: Path, job: str | None) -> Dictionary:
    require_one_source(path, job, "a dictionary file")
    if path:
        return read_dictionary(path, encoding)
    from promsync.config.model import load_config
    from promsync.jobs.connect import redcap_client

    config = load_config(config_path)
    source = config.jobs[config.select([job or ""])[0]].source
    if source.type != "redcap":
        raise InputError(f"the source of the job {job} is not REDCap, so it has no dictionary")
    return redcap_client(source, f"jobs.{job}.source", threading.Event()).dictionary
