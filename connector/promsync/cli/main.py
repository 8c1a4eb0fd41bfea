import gc
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from promsync.cli import analyze, check, demo, init, instruments, jwks, mappings, report, score, serve, status, sync
from promsync.cli.logs import log, set_up_logging
from promsync.cli.options import Exit
from promsync.errors import PromsyncError, ServerError
from promsync.version import __version__

app = typer.Typer(
    help="Score patient-reported outcome measures from REDCap or FHIR, and write the scores back.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    score.score,
    init.init,
    check.check,
    sync.sync,
    status.status,
    serve.serve,
    jwks.jwks,
    analyze.analyze,
    report.report,
):
    app.command()(command)
app.add_typer(instruments.app, name="instruments")
app.add_typer(mappings.app, name="mappings")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"promsync {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    set_up_logging()
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        # On Windows, redirected output would otherwise be in a code page, with doubled line ends in CSV.
        reconfigure(encoding="utf-8", errors="replace", newline="", write_through=False)
    # Responses make no reference cycles, so the collector's usual pace is all cost.
    gc.set_threshold(50_000)
    try:
        app(arguments, prog_name="promsync")
    except PromsyncError as error:
        log.error("%s", error)
        sys.exit(Exit.SERVER if isinstance(error, ServerError) else Exit.USAGE)
    except OSError as error:
        log.error(
            "%s: %s; check the path, its rights and the free space", error.filename or "a file", error.strerror or error
        )
        sys.exit(Exit.USAGE)
    except Exception as error:
        if os.environ.get("PROMSYNC_DEBUG"):
            raise
        # Its message might hold an answer or a secret.
        frame = traceback.extract_tb(error.__traceback__)[-1]
        log.error(
            "promsync itself failed (%s at %s:%s). Please report it; PROMSYNC_DEBUG=1 shows more",
            type(error).__name__,
            Path(frame.filename).name,
            frame.lineno,
        )
        sys.exit(Exit.BUG)
