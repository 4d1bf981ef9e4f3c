"""Why the server refused or failed. Each class has the stable `code` that callers see."""

from typing import Any, ClassVar


class ServiceError(Exception):
    code: ClassVar[str] = "internal"
    status: ClassVar[int] = 500


class StartupError(ServiceError):
    """The server cannot start as configured, or its files cannot be used."""


class MalformedBodyError(ServiceError):
    code, status = "malformed_body", 400


class UnauthorizedError(ServiceError):
    code, status = "unauthorized", 401


class ForbiddenError(ServiceError):
    code, status = "forbidden", 403


class NotFoundError(ServiceError):
    code, status = "not_found", 404


class UnknownNameError(NotFoundError):
    """No sketch or stream has this name here. At a site, the host may already have one."""


class SlowClientError(ServiceError):
    code, status = "timeout", 408


class ConflictError(ServiceError):
    code, status = "conflict", 409


class EpochClosedError(ConflictError):
    code = "epoch_closed"


class PositionConflictError(ConflictError):
    code = "position_conflict"

    def __init__(self, detail: str, stored: dict[str, Any]) -> None:
        super().__init__(detail)
        self.stored = stored


class PreconditionError(ServiceError):
    code, status = "precondition_failed", 412


class EncodingError(ServiceError):
    code, status = "unsupported_encoding", 415


class KeyReusedError(ServiceError):
    code, status = "idempotency_key_reused", 422


class DamagedError(ServiceError):
    code, status = "damaged", 500


class OverloadedError(ServiceError):
    code, status = "overloaded", 503


class IntakeFullError(OverloadedError):
    """Other commits leave no room for the sketches that this one loads or creates."""


class DeadlineError(ServiceError):
    """Its status is not 503, since the same question would take as long again."""

    code, status = "too_slow", 422


class CallerGoneError(ServiceError):
    code, status = "caller_gone", 499  # as nginx numbers it


class StorageError(ServiceError):
    code, status = "storage_unavailable", 503


class DiskFullError(StorageError):
    code, status = "disk_full", 507


def bare(refusal: Exception) -> Exception:
    """Drop an error's traceback, whose frames would keep the request's memory alive in a cycle."""
    refusal.__traceback__ = refusal.__context__ = None
    return refusal
