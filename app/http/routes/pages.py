"""Pages for people. They load nothing from outside the server."""

from importlib.util import find_spec
from pathlib import Path

from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse

from app.errors import NotFoundError
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer

router = Router("pages")


def _swagger_files() -> dict[str, Path]:
    package = find_spec("fastapi_offline")
    assert package and package.origin
    folder = Path(package.origin).parent / "static"
    return {name: folder / name for name in ("swagger-ui-bundle.js", "swagger-ui.css")}


_WEB = Path(__file__).parents[2] / "web"
# A system's own table may give text/plain for .js, and browsers refuse such a module.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}
_ASSETS = _swagger_files() | {
    p.relative_to(_WEB).as_posix(): p for p in _WEB.rglob("*") if p.suffix in _MEDIA_TYPES
}
_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


@router.declare("GET", "/", needs=[], replies_in_pieces=True, include_in_schema=False)
async def page(request: Request) -> Answer:
    headers = _HEADERS | {"Content-Security-Policy": _POLICY}
    return FileResponse(_WEB / "index.html", media_type="text/html", headers=headers)


@router.declare("GET", "/docs", needs=[], include_in_schema=False)
async def docs(request: Request) -> Answer:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="sketchd API",
        swagger_js_url="assets/swagger-ui-bundle.js",
        swagger_css_url="assets/swagger-ui.css",
        swagger_favicon_url="data:,",
        swagger_ui_parameters={"validatorUrl": None},
    )


@router.declare("GET", "/assets/{file}", needs=[], replies_in_pieces=True, include_in_schema=False)
async def asset(request: Request, file: str) -> Answer:
    if file not in _ASSETS:
        raise NotFoundError("there is no such asset")
    path = _ASSETS[file]
    return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix], headers=_HEADERS)


@router.declare(
    "GET", "/assets/{folder}/{file}", needs=[], replies_in_pieces=True, include_in_schema=False
)
async def asset_in_folder(request: Request, folder: str, file: str) -> Answer:
    return await asset.run(request, f"{folder}/{file}")
