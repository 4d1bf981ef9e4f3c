"""Choosing a sketch before creating it."""

import asyncio
from dataclasses import asdict

from fastapi import Request, Response

import sketchcore
from app.http import openapi
from app.http.access import guarded_router, needs
from app.http.bodies import read_body
from app.http.context import object_in
from app.http.responses import reply
from app.http.schemas import KindList, PlanReply
from app.sketches.catalogue import describe_kind

router = guarded_router("kinds")


@router.get("/v1/kinds", response_model=KindList)
@needs()
async def list_kinds() -> Response:
    """What each kind answers, and the fields of its spec."""
    return reply({"kinds": [describe_kind(name) for name in sketchcore.KINDS]})


@router.post("/v1/plan", response_model=PlanReply, openapi_extra=openapi.takes(openapi.SPEC))
@needs()
async def plan(request: Request) -> Response:
    """The size and error of a spec. It creates nothing."""
    spec = await object_in(request, await read_body(request))
    return reply(asdict(await asyncio.to_thread(sketchcore.plan, spec)))
