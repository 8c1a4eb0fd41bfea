"""Triggers. A notification only means "look now": nothing in it is read."""

from collections.abc import Callable, Mapping

from fastapi import APIRouter, HTTPException, Request, Response

from promsync.service.access import presented_token, read_body, same_secret

SECRET_HEADER = "X-Promsync-Secret"


def hook_routes(secrets: Mapping[str, str], trigger: Callable[[str], None]) -> APIRouter:
    router = APIRouter()

    # A Subscription with a payload takes the address for a FHIR base, and adds /Type/id to it.
    @router.api_route("/hooks/{job}", methods=["POST", "PUT"])
    @router.api_route("/hooks/{job}/{rest:path}", methods=["POST", "PUT", "DELETE"])
    async def hook(request: Request, job: str) -> Response:
        offered = (
            request.path_params.get("rest", "").partition("/")[0],
            request.headers.get(SECRET_HEADER, ""),
            presented_token(request),
        )
        matches = [same_secret(each, secrets.get(job, "")) for each in offered]
        if job not in secrets or not any(matches):  # The same answer for both, so job names stay unknown.
            raise HTTPException(404, "No such hook.")
        await read_body(request)
        trigger(job)
        return Response(status_code=200)

    return router
