"""The API's own documentation. Every address in it is relative, so that it works under any path prefix."""

from fastapi import Request, Response
from fastapi.openapi.docs import get_swagger_ui_html

from app.api.responses import Json
from app.api.routing import described, new_router

router = new_router("Documentation")


@router.get("/docs", include_in_schema=False, **described(None))
def page() -> Response:
    return get_swagger_ui_html(
        openapi_url="docs/openapi.json",
        title="gmcp-bandit",
        swagger_js_url="static-offline-docs/swagger-ui-bundle.js",
        swagger_css_url="static-offline-docs/swagger-ui.css",
        swagger_favicon_url="static-offline-docs/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


@router.get("/docs/openapi.json", include_in_schema=False, **described(None))
def document(request: Request) -> Response:
    return Json(request.app.openapi() | {"servers": [{"url": ".."}]})
