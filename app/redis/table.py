"""The table of commands, and what their functions use to read arguments.

A command is declared by a decorator on its function: `on_keys`, `on_items` or `on_session`. The
declaration gives its number of words, the scopes that it needs and where its keys are, which is
all that a session needs to check it.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, TypeVar

from app.redis.replies import ReplyError, Value, shown
from app.tokens import READ, WRITE

Function = TypeVar("Function", bound=Callable[..., Any])
KeysOf = Callable[[list[bytes]], Sequence[bytes]]

ANY_MORE = 2**31


class ReplyShape(Enum):
    """How a command's reply is made of the results for its items."""

    ARRAY = auto()  # one result for each item
    ONE = auto()  # the result for its only item
    ANY = auto()  # 1 if any result is true
    OK = auto()  # always OK


def first_key(arguments: list[bytes]) -> Sequence[bytes]:
    return arguments[:1]


def all_keys(arguments: list[bytes]) -> Sequence[bytes]:
    return arguments


def no_keys(arguments: list[bytes]) -> Sequence[bytes]:
    return ()


@dataclass(slots=True, eq=False)
class Command:
    name: str
    words: range  # how many words it may have, counting the verb
    scopes: tuple[str, ...]  # a token needs them all
    keys: KeysOf = first_key  # picks the keys from the arguments, which may be invalid
    writes: bool = False
    alone: bool = False  # it may drop or empty a sketch, so it needs a commit to itself
    is_light: bool = False  # apart from its items it takes microseconds, so the loop may run it
    on_session: bool = False
    # A command has one of these two functions. The second is for `on_items`.
    run: Callable[..., Any] | None = None
    run_items: Callable[..., Any] | None = None
    reply_shape: ReplyShape = ReplyShape.ARRAY
    item_cost: int = 1  # the work of one item, in keys counted
    without_items: "Command | None" = None  # stands in when there is a key and no item


COMMANDS: dict[bytes, Command] = {}


def _declared(name: str, words: int | range, needs: Sequence[str], **traits: Any) -> Command:
    lengths = range(words, words + 1) if isinstance(words, int) else words
    writes = any(scope != READ for scope in needs)
    COMMANDS[name.encode()] = Command(name.lower(), lengths, tuple(needs), writes=writes, **traits)
    return COMMANDS[name.encode()]


def at_least(words: int, step: int = 1) -> range:
    return range(words, ANY_MORE, step)


def on_keys(
    name: str,
    words: int | range,
    needs: Sequence[str],
    *,
    keys: KeysOf = first_key,
    alone: bool = False,
    is_light: bool = False,
) -> Callable[[Function], Function]:
    """Declare a command whose function takes a keyspace and the arguments, and returns the reply.

    The keyspace is writable if the command needs more than READ. The function may run in a thread,
    and may run again if its job is retried. It must make all its checks before its first change.
    """

    def add(function: Function) -> Function:
        _declared(name, words, needs, keys=keys, alone=alone, is_light=is_light).run = function
        return function

    return add


def on_items(
    name: str,
    words: int | range,
    needs: Sequence[str] = (READ, WRITE),
    reply: ReplyShape = ReplyShape.ARRAY,
    cost: int = 1,
) -> Callable[[Function], Function]:
    """Declare a command of the form `VERB key item ...`, many of which are done in one call.

    The function takes a keyspace, the key and the commands' bytes, and returns a result for each
    item: an array of integers or flags, or a list of replies. If it refuses, it must have changed
    nothing, and it is then given fewer commands at a time.
    """

    def add(function: Function) -> Function:
        command = _declared(name, words, needs, item_cost=cost)
        command.run_items, command.reply_shape, command.is_light = function, reply, True
        return function

    return add


def without_items(name: str) -> Callable[[Function], Function]:
    """Declare what a command of `on_items` does without items. The function is as in `on_keys`."""

    def add(function: Function) -> Function:
        command = COMMANDS[name.encode()]
        command.without_items = replace(command, run=function, run_items=None)
        return function

    return add


def on_session(
    name: str, words: int | range, needs: Sequence[str] = ()
) -> Callable[[Function], Function]:
    """Declare a command that runs outside any job, and so cannot be queued by MULTI.

    The function takes the `RedisSession` and the arguments, and may be `async`.
    """

    def add(function: Function) -> Function:
        _declared(name, words, needs, keys=no_keys, on_session=True).run = function
        return function

    return add


# Reading arguments, in the forms that Redis takes.

_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_NUMBER = re.compile(rb"[+-]?((\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
NOT_AN_INTEGER = "ERR value is not an integer or out of range"
SYNTAX = "ERR syntax error"


def integer(
    word: bytes, error: str = NOT_AN_INTEGER, least: int = -(2**63), most: int = 2**63 - 1
) -> int:
    if not (_INTEGER.fullmatch(word) and least <= int(word) <= most):
        raise ReplyError(error)
    return int(word)


def number(word: bytes, error: str) -> float:
    """A float, which is infinite only if it is written as `inf` and not by overflowing."""
    found = _NUMBER.fullmatch(word)
    if not found or (found[2] and math.isinf(float(word))):
        raise ReplyError(error)
    return float(word)


def wrong_count(name: str) -> ReplyError:
    return ReplyError(f"ERR wrong number of arguments for '{name}' command")


def unknown_subcommand(verb: str, subcommand: bytes) -> ReplyError:
    return ReplyError(f"ERR unknown subcommand '{shown(subcommand)}'. Try {verb} HELP.")


def help_on(verb: str, *forms: str) -> Value:
    """The reply to HELP, which `unknown_subcommand` points to."""
    return [f"{verb} takes these subcommands in sketchd:", *forms, "HELP"]


def counted_keys(arguments: list[bytes]) -> list[bytes]:
    """The keys in `destination count source ...`. The command itself refuses a bad count."""
    count = int(arguments[1]) if _INTEGER.fullmatch(arguments[1]) else 0
    return [arguments[0], *arguments[2 : 2 + max(count, 0)]]
