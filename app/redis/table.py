"""Each command declares its length, access and keys once, beside the function that does it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, TypeVar

from app.redis.replies import CommandError, Value, shown
from app.tokens import READ, WRITE

Function = TypeVar("Function", bound=Callable[..., Any])
KeysOf = Callable[[list[bytes]], Sequence[bytes]]

ANY_MORE = 2**31


class Items(Enum):
    """How a command's reply is made of the results for its items."""

    ARRAY = auto()
    ONE = auto()
    ANY = auto()  # 1 if any is true
    OK = auto()


def first_key(arguments: list[bytes]) -> Sequence[bytes]:
    return arguments[:1]


def all_keys(arguments: list[bytes]) -> Sequence[bytes]:
    return arguments


def no_keys(arguments: list[bytes]) -> Sequence[bytes]:
    return ()


@dataclass(slots=True, eq=False)
class Command:
    name: str
    words: range  # how many it may have, with its own
    scopes: tuple[str, ...]  # a token needs them all
    keys: KeysOf = first_key  # of its arguments, whatever they are
    writes: bool = False
    alone: bool = False  # it may drop or empty a sketch
    is_light: bool = False  # it takes microseconds, beside its items
    on_session: bool = False
    run: Callable[..., Any] | None = None
    run_items: Callable[..., Any] | None = None
    items: Items = Items.ARRAY
    item_cost: int = 1  # in keys counted
    bare: "Command | None" = None  # what it is when it has a key and no item


COMMANDS: dict[bytes, Command] = {}


def _declared(name: str, words: int | range, needs: Sequence[str], **traits: Any) -> Command:
    span = range(words, words + 1) if isinstance(words, int) else words
    writes = any(scope != READ for scope in needs)
    COMMANDS[name.encode()] = Command(name.lower(), span, tuple(needs), writes=writes, **traits)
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
    """The function takes a `Keyspace`, or `Editing` if it needs more than READ, and the arguments.

    It may run in a thread, and twice. It makes its checks before its changes.
    """

    def add(function: Function) -> Function:
        _declared(name, words, needs, keys=keys, alone=alone, is_light=is_light).run = function
        return function

    return add


def on_items(
    name: str,
    words: int | range,
    needs: Sequence[str] = (READ, WRITE),
    reply: Items = Items.ARRAY,
    cost: int = 1,
) -> Callable[[Function], Function]:
    """For `NAME key item ...`, of which many are done in one call.

    The function takes a keyspace, the key and the commands' bytes, and gives a result for each
    item: an array of integers or flags, or a list of replies. If it refuses, which must change
    nothing, it is given the commands one by one.
    """

    def add(function: Function) -> Function:
        command = _declared(name, words, needs, item_cost=cost)
        command.run_items, command.items, command.is_light = function, reply, True
        return function

    return add


def without_items(name: str) -> Callable[[Function], Function]:
    """As `on_keys`, for a command of `on_items` that may also have none."""

    def add(function: Function) -> Function:
        command = COMMANDS[name.encode()]
        command.bare = replace(command, run=function, run_items=None)
        return function

    return add


def on_session(
    name: str, words: int | range, needs: Sequence[str] = ()
) -> Callable[[Function], Function]:
    """The function takes the `Session` and the arguments. It may be `async`. MULTI refuses it."""

    def add(function: Function) -> Function:
        _declared(name, words, needs, keys=no_keys, on_session=True).run = function
        return function

    return add


_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_NUMBER = re.compile(rb"[+-]?((\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
NOT_AN_INTEGER = "ERR value is not an integer or out of range"
SYNTAX = "ERR syntax error"


def integer(
    word: bytes, error: str = NOT_AN_INTEGER, least: int = -(2**63), most: int = 2**63 - 1
) -> int:
    if not (_INTEGER.fullmatch(word) and least <= int(word) <= most):
        raise CommandError(error)
    return int(word)


def number(word: bytes, error: str) -> float:
    """It may be infinite, but only if it is written so."""
    found = _NUMBER.fullmatch(word)
    if not found or (found[2] and math.isinf(float(word))):
        raise CommandError(error)
    return float(word)


def wrong_count(name: str) -> CommandError:
    return CommandError(f"ERR wrong number of arguments for '{name}' command")


def unknown_subcommand(verb: str, subcommand: bytes) -> CommandError:
    return CommandError(f"ERR unknown subcommand '{shown(subcommand)}'. Try {verb} HELP.")


def help_on(verb: str, *forms: str) -> Value:
    """The reply to HELP, which `unknown_subcommand` points to."""
    return [f"{verb} takes these subcommands in sketchd:", *forms, "HELP"]


def counted_keys(arguments: list[bytes]) -> list[bytes]:
    """Those of `destination count source ...`. The command itself refuses a bad count."""
    count = int(arguments[1]) if _INTEGER.fullmatch(arguments[1]) else 0
    return [arguments[0], *arguments[2 : 2 + max(count, 0)]]
