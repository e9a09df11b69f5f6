"""Serves the dashboard's files. They hold no data, so they need no key."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import Response
from fastapi.responses import FileResponse

from app.api.routing import described, new_router
from gmcp_bandit.errors import NotFoundError

router = new_router("Dashboard")

_FOLDER = Path(__file__).with_name("static")
# Plotly styles its own elements inline. No script runs but our own files.
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "Cache-Control": "no-cache",
}


def _assets() -> dict[str, Path]:
    assets = {path.name: path for path in _FOLDER.iterdir()}
    if (plotly := find_spec("plotly")) and plotly.origin:
        assets["plotly.min.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
    return assets


_ASSETS = _assets()


@router.get("/", include_in_schema=False, **described(None))
def page() -> Response:
    return asset("index.html")


@router.get("/static/{file}", include_in_schema=False, **described(None))
def asset(file: str) -> Response:
    if file not in _ASSETS:
        raise NotFoundError("not_found", "path: the dashboard has no such file; open /")
    return FileResponse(
        _ASSETS[file], headers=_HEADERS | ({"Cache-Control": "max-age=86400"} if "plotly" in file else {})
    )
