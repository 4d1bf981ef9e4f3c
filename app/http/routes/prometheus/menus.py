"""The operations with which Grafana fills its menus, and finds out what the server can do."""

import asyncio
import re
from contextlib import suppress
from typing import Any

import sketchcore
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer
from app.http.routes.prometheus.forms import form_of, offer
from app.service.promql import menus
from app.service.promql.menus import Menu
from app.service.promql.parsing import NAME, Matcher
from sketchcore import InputError
from sketchcore.kinds import NUMBER_KINDS

router = Router("prometheus")


@offer(router, "labels")
async def labels(request: Request) -> Answer:
    menu = await asyncio.to_thread(Menu.of, await form_of(request))
    return _listing(await menus.label_names(request.server, request.grant.prefix, menu), menu)


@offer(router, "label/{label}/values")
async def label_values(request: Request, label: str) -> Answer:
    menu = await asyncio.to_thread(Menu.of, await form_of(request))
    found = await menus.series(request.server, request.grant.prefix, menu, _unescaped(label))
    return _listing([value for ((_, value),) in found], menu)


@offer(router, "series")
async def series(request: Request) -> Answer:
    if "match[]" not in (form := await form_of(request)):
        raise InputError("no match[] parameter provided")
    menu = await asyncio.to_thread(Menu.of, form)
    found = await menus.series(request.server, request.grant.prefix, menu)
    return _listing(list(map(dict, found)), menu)


@offer(router, "metadata")
async def metadata(request: Request) -> Answer:
    form = await form_of(request)
    # On this route, Prometheus reads a negative limit as no limit.
    menu = Menu.of({"limit": [re.sub("^-.*", "0", form.get("limit", ["0"])[0])]})
    if "metric" in form:
        menu = menu._replace(selectors=[[Matcher(NAME, "=", (form["metric"][0],))]])
    described = {}
    for name, kind in (await menus.metrics(request.server, request.grant.prefix, menu))[
        : menu.limit
    ]:
        sort = "histogram" if kind in NUMBER_KINDS else "counter"
        described[name] = [{"type": sort, "help": f"A sketch of the kind {kind}.", "unit": ""}]
    return _success(described)


@offer(router, "status/buildinfo")
async def buildinfo(request: Request) -> Answer:
    """With any `features`, Grafana would take this for Mimir, and offer to store rules here."""
    return _success({"application": "sketchd", "version": sketchcore.__version__})


@offer(router, "rules")
async def rules(request: Request) -> Answer:
    return _success({"groups": []})


@offer(router, "query_exemplars")
async def query_exemplars(request: Request) -> Answer:
    return _success([])


def _success(data: Any) -> dict[str, Any]:
    return {"status": "success", "data": data}


def _listing(entries: list[Any], menu: Menu) -> Answer:
    is_cut = len(entries) > menu.limit
    warnings = {"warnings": ["results truncated due to limit"]} if is_cut else {}
    return _success(entries[: menu.limit]) | warnings


def _unescaped(label: str) -> str:
    """In a path, a name such as `user.id` is written as `U__user_2e_id`."""

    def character(found: re.Match[str]) -> str:
        return chr(int(found[1], 16)) if found[1] else "_"

    if label.startswith("U__"):
        with suppress(ValueError):
            return re.sub("_([0-9a-fA-F]{0,6})_", character, label[3:])
    return label
