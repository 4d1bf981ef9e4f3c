"""Commands about the connection: signing in, the protocol, and transactions."""

import re

from app.redis.keyspace import Keyspace
from app.redis.replies import OK, ReplyError, Value, shown
from app.redis.session import MultiQueue, RedisSession
from app.redis.table import (
    SYNTAX,
    at_least,
    help_on,
    integer,
    no_keys,
    on_keys,
    on_session,
    unknown_subcommand,
    wrong_count,
)
from app.tokens import Grant

# Clients choose what to send by the version, so we claim one with negative increments and
# CELL_SIZE.
REDIS_VERSION, MODULE_VERSION = b"8.12.0", 81200
MODULES: list[Value] = [{b"name": b"bf", b"ver": MODULE_VERSION, b"path": b"", b"args": []}]
_PRINTABLE, _MOST_INFO_BYTES = re.compile(rb"[!-~]*"), 256


def _grant_for(session: RedisSession, secret: bytes) -> Grant:
    tokens = session.gate.tokens
    grant = tokens.grant_for(secret) if tokens else session.caller.grant
    if grant is None:
        session.gate.note_refused_token("redis", session.peer)
        raise ReplyError("WRONGPASS invalid username-password pair or user is disabled.")
    return grant


def _checked_info(what: str, text: bytes) -> bytes:
    if not _PRINTABLE.fullmatch(text):
        raise ReplyError(f"ERR {what} cannot contain spaces, newlines or special characters.")
    if len(text) > _MOST_INFO_BYTES:
        raise ReplyError(f"ERR {what} cannot pass {_MOST_INFO_BYTES} bytes.")
    return text


@on_session("AUTH", at_least(2))
def auth(session: RedisSession, *user_and_token: bytes) -> Value:
    """The token alone says who calls, so any user name will do."""
    if len(user_and_token) > 2:
        raise ReplyError(SYNTAX)
    if len(user_and_token) == 1 and not session.gate.tokens:
        raise ReplyError(
            "ERR AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    session.set_caller(_grant_for(session, user_and_token[-1]), session.caller.protocol)
    return OK


@on_session("HELLO", range(1, 11))
def hello(session: RedisSession, *arguments: bytes) -> Value:
    grant, protocol = session.caller.grant, session.caller.protocol
    options, info = list(arguments[1:]), {}
    if arguments:
        protocol = integer(arguments[0], "ERR Protocol version is not an integer or out of range")
    if protocol not in (2, 3):
        raise ReplyError("NOPROTO unsupported protocol version")
    while options:
        match [options[0].upper(), *options[1:]]:
            case [b"AUTH", _, secret, *options]:
                grant = _grant_for(session, secret)
            case [b"SETNAME", name, *options]:
                info["name"] = _checked_info("Client names", name)
            case _:
                raise ReplyError(f"ERR Syntax error in HELLO option '{shown(options[0])}'")
    if not grant.scopes:
        raise ReplyError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
            "HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and "
            "select the RESP protocol version at the same time"
        )
    session.client_info |= info
    session.set_caller(grant, protocol)
    return {
        b"server": b"redis",
        b"version": REDIS_VERSION,
        b"proto": protocol,
        b"id": session.client_id,
        b"mode": b"standalone",
        b"role": b"master",
        b"modules": MODULES,
    }


@on_session("CLIENT", at_least(2))
def client(session: RedisSession, subcommand: bytes, *arguments: bytes) -> Value:
    match [subcommand.upper(), *arguments]:
        case [b"ID"]:
            return session.client_id
        case [b"GETNAME"]:
            return session.client_info.get("name") or None
        case [b"SETNAME", name]:
            session.client_info["name"] = _checked_info("Client names", name)
        case [b"SETINFO", field, text]:
            if field.upper() not in (b"LIB-NAME", b"LIB-VER"):
                raise ReplyError(f"ERR Unrecognized option '{shown(field)}'")
            session.client_info[field.lower().decode()] = _checked_info(
                field.lower().decode(), text
            )
        case [b"INFO"]:
            info = {"name": b"", "lib-name": b"", "lib-ver": b""} | session.client_info
            fields = [b"%b=%b" % (field.encode(), text) for field, text in info.items()]
            facts = (session.client_id, session.caller.protocol, b" ".join(fields))
            return b"id=%d db=0 resp=%d %b\n" % facts
        case [b"HELP"]:
            naming = "GETNAME", "SETNAME <name>", "SETINFO LIB-NAME|LIB-VER <text>"
            return help_on("CLIENT", "ID", "INFO", *naming)
        case [b"ID" | b"GETNAME" | b"SETNAME" | b"SETINFO" | b"INFO" | b"HELP" as known, *_]:
            raise wrong_count(f"client|{known.lower().decode()}")
        case _:
            raise unknown_subcommand("CLIENT", subcommand)
    return OK


@on_keys("PING", range(1, 3), [], keys=no_keys, is_light=True)
def ping(keyspace: Keyspace, message: bytes | None = None) -> Value:
    return "PONG" if message is None else message


@on_keys("ECHO", 2, [], keys=no_keys, is_light=True)
def echo(keyspace: Keyspace, message: bytes) -> Value:
    return message


@on_keys("SELECT", 2, [], keys=no_keys, is_light=True)
def select(keyspace: Keyspace, database: bytes) -> Value:
    if integer(database):
        raise ReplyError("ERR DB index is out of range")
    return OK


@on_session("RESET", 1)
def reset(session: RedisSession) -> Value:
    session.reset()
    return "RESET"


@on_keys("UNWATCH", 1, [], keys=no_keys, is_light=True)
def unwatch(keyspace: Keyspace) -> Value:
    """Nothing is ever watched, but pools send this as they take a connection back."""
    return OK


@on_session("QUIT", at_least(1))
def quit_(session: RedisSession, *_: bytes) -> Value:
    session.is_quitting = True
    return OK


@on_session("MULTI", 1)
def multi(session: RedisSession) -> Value:
    if session.queue:
        raise ReplyError("ERR MULTI calls can not be nested")
    session.queue = MultiQueue()
    return OK


@on_session("EXEC", 1)
def exec_(session: RedisSession) -> MultiQueue:
    queue, session.queue = session.queue, None
    if queue is None:
        raise ReplyError("ERR EXEC without MULTI")
    if queue.is_aborted:
        raise ReplyError("EXECABORT Transaction discarded because of previous errors.")
    return queue


@on_session("DISCARD", 1)
def discard(session: RedisSession) -> Value:
    queue, session.queue = session.queue, None
    if queue is None:
        raise ReplyError("ERR DISCARD without MULTI")
    return OK
