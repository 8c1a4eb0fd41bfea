"""The routes of the service."""

from collections.abc import Mapping
from pathlib import Path

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from promsync.errors import InputError
from promsync.pages import render
from promsync.service import fhir_api
from promsync.service.access import require_token
from promsync.service.hooks import hook_routes
from promsync.service.metrics import Metrics
from promsync.service.worker import Worker
from promsync.sync.history import describe_counts, read_status

_HELD_SHOWN = 100
_PAGE_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}


def create_app(
    workers: Mapping[str, Worker], metrics: Metrics, state: Path, secrets: Mapping[str, str], token: str | None
) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)

    def trigger(job: str) -> None:
        metrics.triggers.labels(job).inc()
        workers[job].trigger()

    def guard(request: Request) -> None:
        require_token(request, token)

    guarded = APIRouter(dependencies=[Depends(guard)])
    guarded.include_router(
        fhir_api.fhir_routes([mapping.plan for worker in workers.values() for mapping in worker.mappings])
    )

    @guarded.get("/")
    def page() -> Response:
        try:
            jobs = [
                (w, read_status(state, w.job, runs=5, reveal=False, most_held=_HELD_SHOWN)) for w in workers.values()
            ]
        except InputError as error:
            raise HTTPException(503, str(error)) from None
        return HTMLResponse(render("status.html", jobs=jobs, describe_counts=describe_counts), headers=_PAGE_HEADERS)

    @guarded.get("/metrics")
    def scrape() -> Response:
        for worker in workers.values():
            metrics.ready.labels(worker.job).set(worker.is_ready)
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz")
    async def health() -> Response:
        alive = all(worker.is_alive() for worker in workers.values())
        return JSONResponse({"alive": alive}, 200 if alive else 503)

    @app.get("/readyz")
    async def readiness() -> Response:
        late = sum(not worker.is_ready for worker in workers.values())
        return JSONResponse({"ready": not late, "late_jobs": late}, 503 if late else 200)

    @app.get("/fhir/metadata")
    def metadata() -> Response:
        return fhir_api.fhir_response(fhir_api.capability_statement())

    @app.exception_handler(HTTPException)
    def refused(_: Request, error: HTTPException) -> Response:
        return fhir_api.fhir_response(
            fhir_api.error_outcome(error.status_code, error.detail), error.status_code, error.headers
        )

    @app.exception_handler(Exception)
    def failed(_: Request, error: Exception) -> Response:
        return fhir_api.fhir_response(
            fhir_api.error_outcome(500, f"promsync itself failed ({type(error).__name__})."), 500
        )

    app.include_router(guarded)
    app.include_router(hook_routes(secrets, trigger))
    return app
