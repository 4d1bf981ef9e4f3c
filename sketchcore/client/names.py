"""What a name is, and the path that it has on a server."""

import re

from sketchcore.errors import InputError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}")
_PREFIX = re.compile(r"[A-Za-z0-9._:-]{0,128}")


def checked_name(name: str) -> str:
    """Checked here as well as on the server, since a slash in it would reach another route."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.140} is not a name: one has up to 128 letters, digits and ._:- "
            "and starts with a letter or digit"
        )
    return name


def checked_prefix(prefix: str) -> str:
    if not isinstance(prefix, str) or not _PREFIX.fullmatch(prefix):
        raise InputError(
            f"{prefix!r:.140} is not the start of a name: it has up to 128 letters, digits and ._:-"
        )
    return prefix


def path_of(name: str, *rest: str) -> str:
    return "/".join(["/v1/sketches", *map(checked_name, (name, *rest))])


def stream_path(name: str, *rest: str) -> str:
    return "/".join(["/v1/streams", *map(checked_name, (name, *rest))])
