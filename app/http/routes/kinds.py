"""Choosing a sketch before creating it."""

import asyncio
from dataclasses import asdict

import sketchcore
from app.http import openapi
from app.http.call import Call
from app.http.operations import Group
from app.http.responses import Answer
from app.http.schemas.replies import KindList, PlanReply
from app.service.sketches.catalogue import describe_kind

group = Group("kinds")


@group.declare("GET", "/v1/kinds", needs=[], reply=KindList)
async def list_kinds(call: Call) -> Answer:
    """What each kind answers, and the fields of its spec."""
    return {"kinds": [describe_kind(name) for name in sketchcore.KINDS]}


@group.declare("POST", "/v1/plan", needs=[], reply=PlanReply, takes=openapi.takes(openapi.SPEC))
async def plan(call: Call) -> Answer:
    """The size and error of a spec. It creates nothing."""
    spec = await call.object_in(await call.body())
    return asdict(await asyncio.to_thread(sketchcore.plan, spec))
