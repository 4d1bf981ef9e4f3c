"""Every request passes here: it is admitted, authorised, run, answered and counted."""

from collections.abc import Mapping
from time import perf_counter

from starlette.types import Scope

from app.errors import bare
from app.http.access import NO_ACCESS, PROBES, authorise
from app.http.call import UNCHECKED, Call, Service
from app.http.conditions import check_conditions
from app.http.head import check_head
from app.http.responses import encode_json, problem_of
from app.tokens import Grant
from sketchcore import InputError

# Always answered, and never counted. The empty path is the path prefix by itself.
_EXEMPT = PROBES | {""}


def identify(service: Service, scope: Scope, headers: Mapping[str, str]) -> Grant:
    """What the caller may do. It depends on the path only through whether that is public."""
    check_head(scope)
    return NO_ACCESS if scope["path"] in _EXEMPT else service.access.admit(scope, headers)


async def answer(call: Call) -> None:
    service, target, began = call.service, call.target, perf_counter()
    operation, is_counted = target.operation, target.path not in _EXEMPT
    has_entered, status = False, 500
    try:
        try:
            if call.grant is UNCHECKED:
                call.grant = identify(service, call.scope, call.headers)
            if is_counted:
                service.admission.enter()
                has_entered = True
            authorise(call.grant, operation.scopes, target.parts)
            arguments = target.arguments()
            if operation.is_api:
                if not operation.takes_body and await call.has_body():
                    raise InputError(f"{operation} takes no body, so send it without one")
                check_conditions(operation, call.headers)
            outcome = await operation.run(call, *arguments)
            response = encode_json(outcome) if isinstance(outcome, dict) else outcome
        except Exception as error:
            response = problem_of(error)
            bare(error)
        status = await call.send(response)
    finally:
        if has_entered:
            service.admission.leave(call.held_bytes)
        if is_counted:
            route = operation.name if has_entered else "none"
            service.metrics.record_request(route, status, perf_counter() - began)
