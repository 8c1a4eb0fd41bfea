import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated

import typer

from promsync.cli.logs import log, printable, set_up_logging
from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, Exit, JobNames, LogFormat, Logs

_EXITS = {"ok": Exit.DONE, "held": Exit.HELD, "refused": Exit.USAGE, "failed": Exit.SERVER, "stopped": Exit.STOPPED}


def sync(
    jobs: JobNames = None,
    config: ConfigPath = DEFAULT_CONFIG,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would change, and change nothing.")] = False,
    full: Annotated[
        bool, typer.Option("--full", help="Reread everything, check every sink, and find deletions.")
    ] = False,
    allow_mass_retraction: Annotated[
        bool, typer.Option("--allow-mass-retraction", help="Retract even if many records have vanished.")
    ] = False,
    validate: Annotated[bool, typer.Option("--validate", help="Validate every resource before it is written.")] = False,
    log_format: Logs = LogFormat.text,
) -> None:
    """Make one pass: read what changed, score it, and write it to every sink."""
    from promsync.config.model import load_config
    from promsync.jobs.build import build_job, load_instruments
    from promsync.sync.run import RunOptions, run_job

    set_up_logging(log_format == LogFormat.json)
    settings, stop, exits = load_config(config), threading.Event(), [Exit.DONE]
    with ExitStack() as stack:
        stack.enter_context(stopping_on_signals(stop))
        # All are built first, so that a fault in the last is found before the first writes anything.
        built = [
            stack.enter_context(build_job(settings, name, load_instruments(settings, name), stop, validate=validate))
            for name in settings.select(jobs)
        ]
        for job in built:
            with _progress_bar(job.name, log_format == LogFormat.text and not dry_run) as on_progress:
                summary = run_job(
                    job, RunOptions(full, dry_run, allow_mass_retraction, stop, on_progress, _show_change)
                )
            print(printable(summary.describe()) + (" This was a dry run: nothing was written." if dry_run else ""))
            if log_format == LogFormat.json:
                log.info("%s", summary.describe(), extra={"job": job.name, "summary": summary})
            exits.append(_EXITS[summary.outcome])
    raise typer.Exit(max(exits))


def _show_change(sink: str, action: str, response: str) -> None:
    print(printable(f"would be {action} in {sink}: {response}"))


@contextmanager
def stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """The first signal asks for a clean stop. A second ends the process, which is safe too."""

    def handle(number: int, _frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _progress_bar(job: str, wanted: bool) -> Iterator[Callable[[int, int | None], None]]:
    if not (wanted and sys.stderr.isatty()):
        yield lambda _done, _total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task(job, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
