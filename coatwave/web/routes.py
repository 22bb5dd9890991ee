"""A page's files, the fields of a request, and errors as JSON."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import parse_qsl

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from _coatwave_errors import InputError
from coatwave.web.pictures import Picture

LONGEST_BODY = 4096  # bytes
_STATIC = Path(__file__).parent / "static"
# Stated here, since Windows takes types from its registry, where scripts are often plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def application(
    page: Path, routes: Sequence[Route], statuses: Mapping[type[Exception], int] | None = None
) -> Starlette:
    """`page` is a folder. Its index.html is /, and its files and those of `static` are /page/NAME.

    An `InputError` is answered with 400, and other errors as `statuses` says.
    """
    paths = [*_STATIC.iterdir(), *page.iterdir()]
    files = {path.name: path for path in paths if path.suffix in _TYPES}

    def file(request: Request) -> Response:
        if (path := files.get(request.path_params.get("name", "index.html"))) is None:
            raise HTTPException(404)
        return Response(path.read_bytes(), media_type=_TYPES[path.suffix])

    codes = {**(statuses or {}), InputError: 400, ClientDisconnect: 400}

    async def explain(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return JSONResponse({"error": error.detail}, error.status_code, error.headers)
        status = next(code for kind, code in codes.items() if isinstance(error, kind))
        return JSONResponse({"error": str(error)}, status)

    return Starlette(
        routes=[Route("/", file), *routes, Route("/page/{name}", file)],
        exception_handlers=dict.fromkeys([HTTPException, *codes], explain),
    )


def picture_response(picture: Picture | None) -> Response:
    """As `MapView.load` in map.js expects it."""
    if picture is None:
        return Response(status_code=204)
    scale = {"x-scale": json.dumps([picture.low, picture.high])}
    return Response(picture.png, media_type="image/png", headers=scale)


def whole_number(given: Mapping[str, str], name: str, default: int = 0, most: int = 2**62) -> int:
    text = given.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) <= most):
        raise InputError(f"{name} must be a whole number from 0 to {most}.")
    return int(text)


async def fields(request: Request, **examples: object) -> dict[str, str]:
    return (await fields_and_others(request, examples))[0]


async def fields_and_others(
    request: Request, examples: Mapping[str, object]
) -> tuple[dict[str, str], list[str]]:
    """The fields named in `examples`, as text, from JSON, a form or the query; and the other names.

    The stated content type is often wrong, and is ignored. Other fields are refused if they come
    alone, because then they are likely a misspelling.
    """
    body = b""
    async for piece in request.stream():
        body += piece
        if len(body) > LONGEST_BODY:
            raise HTTPException(413, f"The body may have {LONGEST_BODY} bytes at most.")
    wrong = InputError(f"Send the fields as UTF-8, as in {json.dumps(examples)}.")
    try:
        text = body.decode("utf-8-sig").strip(" \t\r\n\0")  # a PLC pads its strings
        if text.startswith("{"):
            sent = json.loads(text, parse_int=str, parse_float=str, strict=False)
        else:
            sent = dict(parse_qsl(text, True, strict_parsing=True, errors="strict"))
    except (ValueError, RecursionError):
        raise wrong from None
    sent = dict(request.query_params) | sent
    known = {name: sent[name] for name in examples if name in sent}
    others = [name.encode(errors="replace").decode() for name in sent if name not in known]
    if others and not known:
        raise InputError(f"{others[0][:80]!r} is not a field. {wrong}")
    if not all(isinstance(value, str | None) for value in known.values()):
        raise wrong
    return {name: value for name, value in known.items() if value is not None}, others
