"""What the server's kernel, its twin and their callers must agree on."""

from typing import NamedTuple

JSON_DEEPEST = 256  # how deep objects and arrays may nest; c/json.c has the same limit


class Run(NamedTuple):
    """Redis commands in a row that have the same verb, key and number of words.

    They are left as bytes, so that a long pipeline costs no Python object for each command. The C
    kernel gives a struct sequence with the same fields.
    """

    verb: bytes  # in upper case
    key: bytes  # the second word, or empty
    words: int  # in each command, counting the verb
    commands: int
    data: bytes  # the commands, as arrays of bulk strings
