"""The data that `analyze` works on: one instrument's responses, or a plain table."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from promsync.analysis import data
from promsync.cli.logs import log
from promsync.cli.reading import choose_instruments, job_responses, scored_loudly
from promsync.errors import InputError
from promsync.files.columns import NoInstrumentError
from promsync.files.options import ReadOptions
from promsync.files.plain_tables import read_item_table
from promsync.files.responses import open_responses
from promsync.instruments.plan import Plan
from promsync.scoring.answers import fold
from promsync.scoring.values import Response, Result


@dataclass(frozen=True)
class Sample:
    title: str
    scales: list[data.ScaleData]
    plan: Plan | None = None
    invalid: int = 0


def read_sample(
    file: Path | None,
    job: str | None,
    config: Path,
    instruments: list[str] | None,
    mappings: list[Path] | None,
    options: ReadOptions,
    scales: Sequence[str],
    reverse: str,
    event: str | None,
) -> Sample:
    candidates = choose_instruments(instruments, mappings)
    if file is None:
        responses = job_responses(config, job or "", candidates if options.chosen else None)
    elif any("=" in scale for scale in scales):
        return _plain(file, options, scales, reverse, event)
    else:
        try:
            responses = open_responses(file, candidates, replace(options, ids_optional=True)).responses()
        except NoInstrumentError:
            if options.chosen or options.dictionary:
                raise
            return _plain(file, options, scales, reverse, event)
    if reverse:
        raise InputError("--reverse is for plain tables; an instrument's own rules say what is reversed")
    return _of_instrument(_at_event(responses, event.lower()) if event else responses, scales)


def _at_event(responses: Iterable[Response], event: str) -> Iterator[Response]:
    events = set()
    for response in responses:
        events.add(response.event)
        if response.event == event:
            yield response
    if event not in events:
        raise InputError(
            f"--event: there is no event {event}; there are: {', '.join(sorted(filter(None, events))) or 'none'}"
        )


def _of_instrument(responses: Iterable[Response], wanted: Sequence[str]) -> Sample:
    results: dict[Plan, list[Result]] = defaultdict(list)
    invalid = 0
    for response, result in scored_loudly(responses):
        invalid += bool(response.problem)
        if result:
            response.resource = None  # Much the largest part, and no longer needed.
            results[result.plan].append(result)
    if len(results) != 1:
        names = ", ".join(plan.name for plan in results)
        raise InputError(
            f"there are responses to {names}; choose one with --instrument"
            if results
            else "there is no scored response to analyse"
        )
    ((plan, sheets),) = results.items()
    scales = data.from_results(plan, sheets)
    if unknown := [name for name in wanted if name not in [scale.name for scale in scales]]:
        raise InputError(
            f"--scale: {plan.name} has no scale {unknown[0]}; it has {', '.join(scale.name for scale in scales)}"
        )
    if max(Counter(sheet.response.record for sheet in sheets).values()) > 1:
        note = "Some people answered more than once, so the intervals are too narrow; --event takes one visit."
        scales = [replace(scale, notes=(*scale.notes, note)) for scale in scales]
    return Sample(plan.title, [scale for scale in scales if not wanted or scale.name in wanted], plan, invalid)


def _plain(file: Path, options: ReadOptions, declared: Sequence[str], reverse: str, event: str | None) -> Sample:
    scales = {name.strip(): _split(members) for name, _, members in (scale.partition("=") for scale in declared)}
    if event or not all(scales.values()):
        raise InputError(f"{file} is a plain table: give each --scale as NAME=a,b,c, and no --event")
    table = read_item_table(file, list(dict.fromkeys(name for members in scales.values() for name in members)), options)
    if table.left_out and not scales:
        log.warning("%s: these columns were not taken as items: %s", file, ", ".join(table.left_out))
    known = {fold(name): name for name in table.names}
    if unknown := [name for name in _split(reverse) if fold(name) not in known]:
        raise InputError(f"--reverse: {unknown[0]} is not one of the items ({', '.join(table.names)})")
    turned = [known[fold(name)] for name in _split(reverse)]
    return Sample(
        file.name.partition(".")[0],
        data.from_columns(table.names, table.values, table.inapplicable, scales or {"total": table.names}, turned),
    )


def _split(names: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in names.split(",") if name.strip()))
