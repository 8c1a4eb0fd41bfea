from typing import Annotated

import typer

from promsync.cli.logs import set_up_logging
from promsync.cli.options import DEFAULT_CONFIG, ConfigPath, LogFormat, Logs, needs_extra


def serve(
    config: ConfigPath = DEFAULT_CONFIG,
    host: Annotated[str | None, typer.Option(help="The address to listen on. By default, 127.0.0.1.")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="The port. By default, 8080.")] = None,
    log_format: Logs = LogFormat.text,
) -> None:
    """Run the jobs on their schedules and on triggers, with $extract, metrics and a status page."""
    import threading

    from promsync.cli.sync import stopping_on_signals
    from promsync.config.model import load_config

    set_up_logging(log_format == LogFormat.json)
    with needs_extra("serve"):
        from promsync.service.server import run_service
    settings, stop = load_config(config), threading.Event()
    with stopping_on_signals(stop):
        run_service(settings, host or settings.serve.host, settings.serve.port if port is None else port, stop)
