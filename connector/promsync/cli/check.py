import threading

import typer

from promsync.cli.logs import printable
from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, Exit, JobNames
from promsync.errors import InputError

_MARKS = {"ok": "ok", "warning": "warning", "config": "FAILED", "server": "FAILED"}


def check(jobs: JobNames = None, config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Test the config against the servers, changing nothing."""
    from promsync.config.model import load_config
    from promsync.jobs.build import build_job, load_instruments
    from promsync.jobs.check import Finding, check_job

    settings, levels = load_config(config), set()

    def show(finding: Finding) -> None:
        levels.add(finding.level)
        print(printable(f"  {_MARKS[finding.level]:<8}{finding.subject}: {finding.text}"), flush=True)

    for name in settings.select(jobs):
        print(name)
        try:
            with build_job(settings, name, load_instruments(settings, name), threading.Event()) as job:
                for finding in check_job(job):
                    show(finding)
        except InputError as error:
            for line in str(error).splitlines():
                show(Finding("config", str(config), line))
    raise typer.Exit(Exit.USAGE if "config" in levels else Exit.SERVER if "server" in levels else Exit.DONE)
