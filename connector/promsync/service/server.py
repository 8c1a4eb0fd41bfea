"""Start the workers and the web server, and stop them cleanly."""

import logging
import re
import socket
import threading

import uvicorn

from promsync.config.model import Config
from promsync.config.values import Secret, is_loopback
from promsync.errors import InputError
from promsync.jobs.build import build_job, load_instruments
from promsync.service.app import create_app
from promsync.service.metrics import Metrics
from promsync.service.worker import Worker

log = logging.getLogger(__name__)


def run_service(config: Config, host: str, port: int, stop: threading.Event) -> None:
    if config.serve.token is None and not is_loopback(host):
        raise InputError(f'serve.token is required to listen on {host}; add [serve] with token = {{ env = "NAME" }}')
    token = _read_secret(config.serve.token, "serve.token") if config.serve.token else None
    secrets = {
        name: _read_secret(job.hook_secret, f"jobs.{name}.hook_secret")
        for name, job in config.jobs.items()
        if job.hook_secret
    }
    metrics = Metrics()
    workers = {name: Worker(config, name, load_instruments(config, name), stop, metrics.record) for name in config.jobs}
    for worker in workers.values():
        with build_job(config, worker.job, worker.mappings, stop):
            pass  # A missing secret should stop the start, not each run.
    app = create_app(workers, metrics, config.state, secrets, token)
    # No access log: a hook's path holds its secret.
    server = uvicorn.Server(
        uvicorn.Config(
            app, log_config=None, access_log=False, server_header=False, timeout_graceful_shutdown=5, lifespan="off"
        )
    )
    with _listen(host, port) as listener:
        web = threading.Thread(target=server.run, args=([listener],), daemon=True)
        for thread in (*workers.values(), web):
            thread.start()
        log.info("Listening on http://%s:%s/", f"[{host}]" if ":" in host else host, listener.getsockname()[1])
        while web.is_alive() and not stop.wait(0.5):
            pass
        stop.set()
        server.should_exit = True
        for worker in workers.values():
            worker.trigger()  # Wakes it, to see that it must stop.
        for thread in (*workers.values(), web):
            thread.join()
    log.info("Stopped.")


def _read_secret(secret: Secret, key: str) -> str:
    value = secret.read(key)
    if not re.fullmatch(r"[!-.0-~]+", value):
        raise InputError(
            f"{key} must fit in a URL and a header, with no space or slash; `openssl rand -hex 24` makes one"
        )
    if len(value) < 16:
        log.warning("%s is short enough to guess; `openssl rand -hex 24` makes a good one", key)
    return value


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        raise InputError(
            f"cannot listen on {host} port {port} ({error.strerror}); choose another with --host or --port"
        ) from None
