"""Commands on keys of any kind: whether they exist, what they are, and renaming or deleting."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from app.errors import DamagedError
from app.ledger import streams
from app.redis.keyspace import Keyspace, Notes, WritableKeyspace
from app.redis.names import name_of
from app.redis.replies import OK, ReplyError, Value
from app.redis.table import (
    SYNTAX,
    all_keys,
    at_least,
    help_on,
    integer,
    on_keys,
    unknown_subcommand,
    wrong_count,
)
from app.sites import epochs
from app.tokens import ADMIN, READ

_TYPES = {
    "hyperloglog": "string",
    "count_min": "CMSk-TYPE",
    "bloom": "MBbloom--",
    "ddsketch": "TDIS-TYPE",
    "tdigest": "TDIS-TYPE",
}


def type_of(spec: Mapping[str, Any], notes: Notes) -> str:
    """The name of the Redis type that takes the same commands, or else a name of our own."""
    kind = spec["kind"]
    if "labels" in spec:
        return "sketchd-labelled"
    if "top_k" in notes or (kind == "count_min" and spec.get("track")):
        return "TopK-TYPE"
    return _TYPES.get(kind, f"sketchd-{kind}")


def _is_stored(keyspace: WritableKeyspace, name: str) -> bool:
    try:
        return keyspace.transaction.edit(name).named is not None
    except DamagedError:
        return True


def drop_all(keyspace: WritableKeyspace, names: Iterable[str]) -> int:
    """Drop those of the sketches that exist, and return how many. A refusal drops none."""
    stored = [name for name in dict.fromkeys(names) if _is_stored(keyspace, name)]
    if keyspace.settings.upstream:
        for named in filter(None, map(keyspace.transaction.peek, stored)):
            epochs.require_droppable(named.name, named.push_state, named.shares())
    for name in stored:
        keyspace.drop(name)
    return len(stored)


@on_keys("DEL", at_least(2), [ADMIN], keys=all_keys, alone=True)
@on_keys("UNLINK", at_least(2), [ADMIN], keys=all_keys, alone=True)
def delete(keyspace: WritableKeyspace, *keys: bytes) -> Value:
    return drop_all(keyspace, map(name_of, keys))


def _require_free_name(keyspace: WritableKeyspace, name: str) -> None:
    """Sites and streams find a sketch by its name, and would go on writing to the old one."""
    named, stream_name = keyspace.transaction.peek(name), name.rpartition(":")[0]
    if keyspace.settings.upstream:
        raise ReplyError("ERR this server is a site, and its host knows each sketch by its name")
    if named and named.shares():
        raise ReplyError(f"ERR sites push to {name!r} by that name; merge it into another key")
    stream = streams.find(keyspace.transaction.storage, stream_name)
    if stream and name in stream.sketch_names:
        raise ReplyError(f"ERR {name!r} is a view of the stream {stream_name!r}, which names it")


def _rename(keyspace: WritableKeyspace, key: bytes, new_key: bytes, may_replace: bool) -> bool:
    if (named := keyspace.find(key)) is None:
        raise ReplyError("ERR no such key")
    new_name = name_of(new_key)
    is_taken = _is_stored(keyspace, new_name)
    if new_name == named.name or (is_taken and not may_replace):
        return False
    for name in (named.name, new_name):
        _require_free_name(keyspace, name)
    if is_taken:
        keyspace.drop(new_name)
    keyspace.move(named, new_key)
    return True


@on_keys("RENAME", 3, [ADMIN], keys=all_keys, alone=True)
def rename(keyspace: WritableKeyspace, key: bytes, new_key: bytes) -> Value:
    _rename(keyspace, key, new_key, may_replace=True)
    return OK


@on_keys("RENAMENX", 3, [ADMIN], keys=all_keys, alone=True)
def rename_if_free(keyspace: WritableKeyspace, key: bytes, new_key: bytes) -> Value:
    return int(_rename(keyspace, key, new_key, may_replace=False))


@on_keys("TOUCH", at_least(2), [READ], keys=all_keys, is_light=True)
@on_keys("EXISTS", at_least(2), [READ], keys=all_keys, is_light=True)
def exists(keyspace: Keyspace, *keys: bytes) -> Value:
    return sum([keyspace.find(key) is not None for key in keys])


@on_keys("TYPE", 2, [READ], is_light=True)
def type_(keyspace: Keyspace, key: bytes) -> Value:
    named = keyspace.find(key)
    return type_of(named.spec, named.notes) if named else "none"


def _measured_key(arguments: list[bytes]) -> Sequence[bytes]:
    return arguments[1:2] if arguments[0].upper() == b"USAGE" else ()


@on_keys("MEMORY", at_least(2), [READ], keys=_measured_key)
def memory(keyspace: Keyspace, subcommand: bytes, *arguments: bytes) -> Value:
    if subcommand.upper() == b"HELP":
        return help_on("MEMORY", "USAGE <key> [SAMPLES <count>]")
    if subcommand.upper() != b"USAGE":
        raise unknown_subcommand("MEMORY", subcommand)
    match arguments:
        case []:
            raise wrong_count("memory|usage")
        case [_]:
            pass
        case [_, word, samples] if word.upper() == b"SAMPLES" and integer(samples) >= 0:
            pass  # the size is known without sampling
        case _:
            raise ReplyError(SYNTAX)
    named = keyspace.find(arguments[0])
    return named.nbytes if named else None
