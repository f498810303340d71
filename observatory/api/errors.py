"""Every error is `{"detail": message, "field": name or null}`."""

from collections.abc import Mapping

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from observatory.store.backends import DatabaseDown, DiskError
from skymodel.errors import RavenwatchError
from skymodel.files.toml import fault_message, key_path


def error_response(
    status: int, detail: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> JSONResponse:
    """Return an error in the API's form.

    Args:
        status: The HTTP status.
        detail: The cause, and what to do.
        field: The parameter or key to blame, if there is one.
        headers: Any further headers, such as `Retry-After`.
    """
    # A request may hold half a surrogate pair, which cannot be echoed as UTF-8.
    printable = [text and text.encode(errors="replace").decode() for text in (detail, field)]
    return JSONResponse({"detail": printable[0], "field": printable[1]}, status, headers)


def add_error_handlers(app: FastAPI) -> None:
    """Make `app` answer every expected exception with an `error_response`."""

    @app.exception_handler(DiskError)
    async def full_disk(_: Request, error: DiskError) -> JSONResponse:
        return error_response(503 if isinstance(error, DatabaseDown) else 507, str(error))

    @app.exception_handler(RavenwatchError)
    async def bad_input(_: Request, error: RavenwatchError) -> JSONResponse:
        return error_response(422, str(error), getattr(error, "field", None))

    @app.exception_handler(RequestValidationError)
    async def bad_request(_: Request, error: RequestValidationError) -> JSONResponse:
        fault = error.errors()[0]
        if fault["type"] == "json_invalid" or len(fault["loc"]) == 1:
            return error_response(422, "the body must be a JSON object, sent as Content-Type: application/json")
        field = key_path(fault["loc"][1:])
        return error_response(422, f"{field}: {fault_message(fault)}", field)

    @app.exception_handler(HTTPException)
    async def refused(_: Request, error: HTTPException) -> JSONResponse:
        return error_response(error.status_code, error.detail, headers=error.headers)
