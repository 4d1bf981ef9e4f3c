"""A create that is to go ahead only if its name is free, or only if it is taken."""

from app.errors import PreconditionError


def require_existence(name: str, exists: bool, must_exist: bool | None) -> None:
    """Call it within the write, so that no other can take or free the name in between."""
    if must_exist is True and not exists:
        raise PreconditionError(f"{name!r} does not exist, and If-Match: * requires that it does")
    if must_exist is False and exists:
        raise PreconditionError(f"{name!r} exists, and If-None-Match: * requires that it does not")
