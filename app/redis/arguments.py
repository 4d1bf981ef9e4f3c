"""Numbers among a command's arguments, in the forms that Redis takes."""

import math
import re

from app.redis.replies import CommandError, Value, shown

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
