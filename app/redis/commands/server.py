"""What clients and tools ask about the server: INFO, CONFIG GET, COMMAND and a few more."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import sketchcore
from app.errors import ServiceError
from app.redis.commands.connection import MODULE_VERSION, MODULES, REDIS_VERSION
from app.redis.commands.listing import count_keys
from app.redis.keyspace import Keyspace
from app.redis.names import MOST_BYTES, Pattern
from app.redis.replies import OK, ReplyError, Value
from app.redis.session import RedisSession
from app.redis.table import (
    COMMANDS,
    Command,
    KeysOf,
    all_keys,
    at_least,
    first_key,
    help_on,
    no_keys,
    on_keys,
    on_session,
    unknown_subcommand,
    wrong_count,
)
from app.tokens import ADMIN, READ

_EVERY_SECTION = {b"default", b"all", b"everything"}
_MOST_ASKED = 256  # sections, settings or commands
# Where COMMAND says that a command's keys are: the first, the last and the step.
_KEY_PLACES: dict[KeysOf, tuple[int, int, int]] = {
    first_key: (1, 1, 1),
    all_keys: (1, -1, 1),
    no_keys: (0, 0, 0),
}
# The settings with which Redis would behave as we do.
_CONFIG = {
    b"save": b"",
    b"appendonly": b"yes",
    b"appendfsync": b"always",
    b"databases": b"1",
    b"maxmemory": b"0",
    b"maxmemory-policy": b"noeviction",
    b"cluster-enabled": b"no",
    b"notify-keyspace-events": b"",
}


def _lowered(words: Sequence[bytes]) -> list[bytes]:
    if len(words) > _MOST_ASKED:
        raise ReplyError(f"ERR ask about at most {_MOST_ASKED} names at once")
    return [word.lower() for word in words]


def _sections(session: RedisSession) -> dict[str, dict[str, object]]:
    port = session.port
    grant, settings = session.caller.grant, session.caller.settings
    sections: dict[str, dict[str, object]] = {
        "Server": {
            "redis_version": REDIS_VERSION.decode(),
            "sketchd_version": sketchcore.__version__,
            "redis_mode": "standalone",
            "arch_bits": 64,
        },
        "Clients": {},
        "Memory": {"maxmemory": 0, "maxmemory_policy": "noeviction"},
        "Persistence": {"loading": 0, "aof_enabled": 1},
        "Replication": {"role": "master", "connected_slaves": 0},
        "Modules": {"module": f"name=bf,ver={MODULE_VERSION},api=1,filters=0,usedby=[],using=[]"},
        "Cluster": {"cluster_enabled": 0},
        "Keyspace": {},
    }
    if not grant.prefix and grant.scopes & {READ, ADMIN}:  # these reveal other callers' activity
        sections["Server"]["uptime_in_seconds"] = int(port.now - port.started_at)
        sections["Clients"]["connected_clients"] = len(port.connections)
        sections["Clients"]["maxclients"] = settings.max_connections
        sections["Memory"]["used_memory"] = session.gate.server.ledger.cache.nbytes
    return sections


async def _databases(session: RedisSession) -> dict[str, object]:
    session.caller.grant.require_scope(READ)
    keys, expiring = await count_keys(session)
    return {"db0": f"keys={keys},expires={expiring},avg_ttl=0"} if keys else {}


@on_session("INFO", at_least(1))
async def info(session: RedisSession, *asked: bytes) -> Value:
    sections, wanted = _sections(session), set(_lowered(asked))
    wants_all = not wanted or bool(wanted & _EVERY_SECTION)
    if b"keyspace" in wanted:
        sections["Keyspace"] = await _databases(session)
    elif wants_all:
        del sections["Keyspace"]
        with suppress(ServiceError):  # some clients cannot connect unless INFO succeeds
            sections["Keyspace"] = await _databases(session)
    return "\r\n".join(
        f"# {title}\r\n" + "".join(f"{field}:{value}\r\n" for field, value in fields.items())
        for title, fields in sections.items()
        if wants_all or title.lower().encode() in wanted
    ).encode()


@on_session("CONFIG", at_least(2))
def config(session: RedisSession, subcommand: bytes, *arguments: bytes) -> Value:
    if subcommand.upper() in (b"SET", b"REWRITE", b"RESETSTAT"):
        raise ReplyError(
            "ERR sketchd takes only CONFIG GET; set its options with the flags of sketchd serve, "
            "or with SKETCHD_* variables"
        )
    if subcommand.upper() == b"HELP":
        return help_on("CONFIG", "GET <pattern> ...")
    if subcommand.upper() != b"GET":
        raise unknown_subcommand("CONFIG", subcommand)
    if not arguments:
        raise wrong_count("config|get")
    if sum(map(len, arguments)) > MOST_BYTES:
        raise ReplyError(f"ERR the patterns may have at most {MOST_BYTES:,} bytes together")
    patterns = list(map(Pattern, _lowered(arguments)))
    return {
        name: value for name, value in _CONFIG.items() if any(p.matches(name) for p in patterns)
    }


def _description(command: Command) -> Value:
    words, keys = command.words, command.keys
    flags: list[Value] = ["write" if command.writes else "readonly"] if command.scopes else []
    places = _KEY_PLACES.get(keys)
    if places is None:
        flags.append("movablekeys")
    arity = words.start if len(words) == 1 else -words.start
    return [command.name.encode(), arity, flags, *(places or (0, 0, 0)), [], [], [], []]


def _documentation(command: Command) -> Value:
    function = command.run or command.run_items
    module = (function.func if isinstance(function, partial) else function).__module__
    group = module.rpartition(".")[2].encode()
    return {
        b"summary": b"See sketchd's docs/reference/redis.md.",
        b"since": b"1.0.0",
        b"group": group,
    }


def _keys_of(verb: bytes, arguments: list[bytes]) -> Value:
    if (command := COMMANDS.get(verb.upper())) is None:
        raise ReplyError("ERR Invalid command specified")
    if len(arguments) + 1 not in command.words:
        raise ReplyError("ERR Invalid number of arguments specified for command")
    if not (keys := command.keys(arguments)):
        raise ReplyError("ERR The command has no key arguments")
    return list(keys)


@on_session("COMMAND", at_least(1))
def command_(session: RedisSession, subcommand: bytes = b"INFO", *arguments: bytes) -> Value:
    if subcommand.upper() == b"GETKEYS" and arguments:
        return _keys_of(arguments[0], list(arguments[1:]))
    names = _lowered(arguments)
    asked = [COMMANDS.get(name.upper()) for name in names or COMMANDS]
    match [subcommand.upper(), *names]:
        case [b"COUNT"]:
            return len(COMMANDS)
        case [b"HELP"]:
            listing = "COUNT", "LIST [FILTERBY PATTERN <pattern>]", "GETKEYS <command> ..."
            return help_on("COMMAND", "INFO [<name> ...]", "DOCS [<name> ...]", *listing)
        case [b"INFO", *_]:
            return [_description(each) if each else None for each in asked]
        case [b"DOCS", *_]:
            return {each.name.encode(): _documentation(each) for each in asked if each}
        case [b"LIST"]:
            return [verb.lower() for verb in COMMANDS]
        case [b"LIST", b"filterby", b"pattern", text]:
            pattern = Pattern(text)
            return [verb.lower() for verb in COMMANDS if pattern.matches(verb.lower())]
        case [b"LIST", *_]:
            raise ReplyError("ERR sketchd's COMMAND LIST takes only FILTERBY PATTERN pattern")
        case [b"COUNT" | b"GETKEYS" as known, *_]:
            raise wrong_count(f"command|{known.lower().decode()}")
    raise unknown_subcommand("COMMAND", subcommand)


@on_session("MODULE", at_least(2))
def module(session: RedisSession, subcommand: bytes, *arguments: bytes) -> Value:
    if subcommand.upper() == b"HELP":
        return help_on("MODULE", "LIST")
    if subcommand.upper() != b"LIST":
        raise unknown_subcommand("MODULE", subcommand)
    if arguments:
        raise wrong_count("module|list")
    return MODULES


@on_session("FUNCTION", at_least(2), [ADMIN])
def function(session: RedisSession, *arguments: bytes) -> Value:
    """There are never any functions, so tools that clear a server may flush them."""
    match _lowered(arguments):
        case [b"flush"] | [b"flush", b"sync" | b"async"]:
            return OK
    raise ReplyError("ERR sketchd runs no functions, and takes only FUNCTION FLUSH [SYNC|ASYNC]")


@on_keys("ROLE", 1, [], keys=no_keys, is_light=True)
def role(keyspace: Keyspace) -> Value:
    """Every server takes writes, and none has replicas in Redis's sense."""
    return [b"master", 0, []]


@on_keys("TIME", 1, [], keys=no_keys, is_light=True)
def time_(keyspace: Keyspace) -> Value:
    return [b"%d" % part for part in divmod(time.time_ns() // 1000, 10**6)]
