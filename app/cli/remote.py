"""The commands' client. It can give replies just as the server wrote them, for `--json`."""

from __future__ import annotations

import builtins
from collections.abc import Iterable
from typing import Any

import httpx

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import ServerOptions
from app.cli.output import Answer
from sketchcore.client import Client
from sketchcore.client.binding import route
from sketchcore.client.exchange import ApiCall, Body, Steps, stream_path, write_key
from sketchcore.client.merged import SeveralSketches
from sketchcore.client.questions import OneSketch, Subject, with_query
from sketchcore.core.answers import Span


class CommandClient(Client):
    @route
    def ask(self, /, path: str, body: Body | None = None, **parameters: Any) -> Steps[Answer]:
        return self._ask(
            ApiCall("POST" if body else "GET", with_query(path, parameters), body=body), dict
        )

    def _subject(self, sketches: str) -> Subject:
        """`sketches` is one name, or else `a,b,c` or `prefix*` for the merge of several."""
        if "*" in sketches:
            if "," in sketches or "*" in sketches[:-1]:
                raise CommandError(
                    f"{sketches}: a star ends one prefix, as in 'page:*', and takes no other names",
                    BAD_USAGE,
                )
            return SeveralSketches(self, None, sketches[:-1])
        if "," in sketches:
            return SeveralSketches(self, sketches.split(","), None)
        return OneSketch(self, sketches)

    @route
    def answer(self, sketches: str, question: str, /, **parameters: Any) -> Steps[Answer]:
        return self._subject(sketches).ask(question, parameters, dict)

    @route
    def answers(
        self, sketches: str, question: str, keys: builtins.list[bytes], /, **parameters: Any
    ) -> Steps[builtins.list[Answer]]:
        return self._subject(sketches).ask_of_keys(question, parameters, keys, dict)

    @route
    def exported(self, sketches: str, /, **parameters: Any) -> Steps[bytes]:
        return self._subject(sketches).ask("export", parameters, bytes)

    @route
    def batch_as_written(self, text: bytes, key: str) -> Steps[builtins.list[int]]:
        call = ApiCall("POST", "/v1/batch", {}, Body(text, "application/json"), write_key(key))
        return self._ask(call, lambda reply: list(reply["applied"]))

    @route
    def stream_as_written(self, name: str, text: bytes) -> Steps[Answer]:
        call = ApiCall("PUT", stream_path(name), {}, Body(text, "application/json"), write_key())
        return self._ask(call, dict)


def span_of(
    server: CommandClient, sketches: str, supports: Iterable[str], **parameters: Any
) -> Span:
    """The span of a window by the server's clock, which every answer carries."""
    question = next((each for each in supports if each in ("total", "distinct")), "contains")
    if question == "contains":
        parameters["item"] = ""
    answer = server.answer(sketches, question, **parameters)
    return Span(answer["from"], answer["to"])


def connect(connection: ServerOptions, retries: int = 2, is_patient: bool = False) -> CommandClient:
    """A patient client waits for a reply that may take minutes, as when history is rewritten."""
    url, token = connection.url, connection.token or None
    verify, timeout = connection.ca or True, httpx.Timeout(30, read=3600 if is_patient else 30)
    return CommandClient(url, token=token, verify=verify, retries=retries, timeout=timeout)
