"""Commands about the connection: signing in, the protocol, and transactions."""

import re

from app.redis.keyspace import Keyspace
from app.redis.replies import OK, CommandError, Value, shown
from app.redis.session import Queue, Session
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

# Clients choose what to send by the version. This one has negative increments and CELL_SIZE.
REDIS_VERSION, MODULE_VERSION = b"8.12.0", 81200
MODULES: list[Value] = [{b"name": b"bf", b"ver": MODULE_VERSION, b"path": b"", b"args": []}]
_LABEL, _LABEL_BYTES = re.compile(rb"[!-~]*"), 256


def _grant_for(session: Session, secret: bytes) -> Grant:
    tokens = session.gate.tokens
    grant = tokens.grant_for(secret) if tokens else session.caller.grant
    if grant is None:
        raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
    return grant


def _label(what: str, text: bytes) -> bytes:
    if not _LABEL.fullmatch(text):
        raise CommandError(f"ERR {what} cannot contain spaces, newlines or special characters.")
    if len(text) > _LABEL_BYTES:
        raise CommandError(f"ERR {what} cannot pass {_LABEL_BYTES} bytes.")
    return text


@on_session("AUTH", at_least(2))
def auth(session: Session, *user_and_token: bytes) -> Value:
    """The token alone says who calls, so any user name will do."""
    if len(user_and_token) > 2:
        raise CommandError(SYNTAX)
    if len(user_and_token) == 1 and not session.gate.tokens:
        raise CommandError(
            "ERR AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    session.agree(_grant_for(session, user_and_token[-1]), session.caller.protocol)
    return OK


@on_session("HELLO", range(1, 11))
def hello(session: Session, *arguments: bytes) -> Value:
    grant, protocol = session.caller.grant, session.caller.protocol
    options, labels = list(arguments[1:]), {}
    if arguments:
        protocol = integer(arguments[0], "ERR Protocol version is not an integer or out of range")
    if protocol not in (2, 3):
        raise CommandError("NOPROTO unsupported protocol version")
    while options:
        match [options[0].upper(), *options[1:]]:
            case [b"AUTH", _, secret, *options]:
                grant = _grant_for(session, secret)
            case [b"SETNAME", name, *options]:
                labels["name"] = _label("Client names", name)
            case _:
                raise CommandError(f"ERR Syntax error in HELLO option '{shown(options[0])}'")
    if not grant.scopes:
        raise CommandError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the "
            "HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and "
            "select the RESP protocol version at the same time"
        )
    session.labels |= labels
    session.agree(grant, protocol)
    return {
        b"server": b"redis",
        b"version": REDIS_VERSION,
        b"proto": protocol,
        b"id": session.number,
        b"mode": b"standalone",
        b"role": b"master",
        b"modules": MODULES,
    }


@on_session("CLIENT", at_least(2))
def client(session: Session, subcommand: bytes, *arguments: bytes) -> Value:
    match [subcommand.upper(), *arguments]:
        case [b"ID"]:
            return session.number
        case [b"GETNAME"]:
            return session.labels.get("name") or None
        case [b"SETNAME", name]:
            session.labels["name"] = _label("Client names", name)
        case [b"SETINFO", field, text]:
            if field.upper() not in (b"LIB-NAME", b"LIB-VER"):
                raise CommandError(f"ERR Unrecognized option '{shown(field)}'")
            session.labels[field.lower().decode()] = _label(field.lower().decode(), text)
        case [b"INFO"]:
            labels = {"name": b"", "lib-name": b"", "lib-ver": b""} | session.labels
            fields = [b"%b=%b" % (field.encode(), text) for field, text in labels.items()]
            facts = (session.number, session.caller.protocol, b" ".join(fields))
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
        raise CommandError("ERR DB index is out of range")
    return OK


@on_session("RESET", 1)
def reset(session: Session) -> Value:
    session.reset()
    return "RESET"


@on_keys("UNWATCH", 1, [], keys=no_keys, is_light=True)
def unwatch(keyspace: Keyspace) -> Value:
    """Nothing is ever watched, but pools send this as they take a connection back."""
    return OK


@on_session("QUIT", at_least(1))
def quit_(session: Session, *_: bytes) -> Value:
    session.is_quitting = True
    return OK


@on_session("MULTI", 1)
def multi(session: Session) -> Value:
    if session.queue:
        raise CommandError("ERR MULTI calls can not be nested")
    session.queue = Queue()
    return OK


@on_session("EXEC", 1)
def exec_(session: Session) -> Queue:
    queue, session.queue = session.queue, None
    if queue is None:
        raise CommandError("ERR EXEC without MULTI")
    if queue.is_spoilt:
        raise CommandError("EXECABORT Transaction discarded because of previous errors.")
    return queue


@on_session("DISCARD", 1)
def discard(session: Session) -> Value:
    queue, session.queue = session.queue, None
    if queue is None:
        raise CommandError("ERR DISCARD without MULTI")
    return OK
