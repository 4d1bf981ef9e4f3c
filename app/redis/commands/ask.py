"""SKETCH.ASK puts a question through HTTP's gate, so scopes, limits and answers are the same."""

from urllib.parse import urlencode

import orjson
from starlette.responses import Response
from starlette.types import ASGIApp

from app.errors import DiskFullError, OverloadedError
from app.http import gate
from app.http.call import Call
from app.http.operations import Target
from app.http.routing import OPERATIONS
from app.redis.arguments import wrong_count
from app.redis.replies import CommandError, Value, shown
from app.redis.session import Session
from app.redis.table import at_least, on_session
from app.tokens import READ

_PATH = "/v1/sketches/{name}/"
_QUESTIONS = {
    operation.path.removeprefix(_PATH): operation
    for operation in OPERATIONS
    if operation.method == "GET"
    and operation.path.startswith(_PATH)
    and operation.documentation["response_model"]
}
_MOST_BYTES = 2**16  # since parameters are read on the event loop
_FIRST_WORDS = {OverloadedError.code: "TRYAGAIN", DiskFullError.code: "MISCONF"}


class _Question(Call):
    reply: Value = None

    async def has_body(self) -> bool:
        return False

    async def send(self, answer: bytes | ASGIApp) -> int:
        if isinstance(answer, bytes):
            self.reply = answer
            return 200
        assert isinstance(answer, Response)
        problem = orjson.loads(answer.body)
        self.reply = CommandError(f"{_FIRST_WORDS.get(problem['code'], 'ERR')} {problem['detail']}")
        return answer.status_code


@on_session("SKETCH.ASK", at_least(3), [READ])
async def ask(session: Session, key: bytes, question: bytes, *parameters: bytes) -> Value:
    name, asked = session.name_of(key), shown(question.lower())
    if len(parameters) % 2:
        raise wrong_count("sketch.ask")
    if asked not in _QUESTIONS:
        raise CommandError(
            f"ERR unknown question '{shown(question)}'; ask one of {', '.join(sorted(_QUESTIONS))}"
        )
    if sum(map(len, parameters)) + len(parameters) > _MOST_BYTES:
        raise CommandError(
            f"ERR a question's parameters may have {_MOST_BYTES:,} bytes; ask about fewer at once"
        )
    query = urlencode(list(zip(map(bytes.lower, parameters[::2]), parameters[1::2], strict=True)))
    operation = _QUESTIONS[asked]
    target = Target(operation, operation.path.format(name=name), {"name": name}, query.encode())
    call = _Question(session.service, {}, target, {}, session.caller.grant)
    await gate.answer(call)
    return call.reply
