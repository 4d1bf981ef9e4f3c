"""SKETCH.ASK, which takes the questions that HTTP takes, and gives the same JSON."""

from app.errors import DiskFullError, OverloadedError
from app.redis.replies import ReplyError, Value, shown
from app.redis.session import RedisSession, SessionCall
from app.redis.table import at_least, on_session, wrong_count
from app.service.encoding import encode_json
from app.service.parameters import check_parameters
from app.service.questions import QUESTIONS
from app.tokens import READ

_MOST_BYTES = 2**16  # of parameters, which are checked on the event loop
_FIRST_WORDS = {OverloadedError.code: "TRYAGAIN", DiskFullError.code: "MISCONF"}


@on_session("SKETCH.ASK", at_least(3), [READ])
async def ask(session: RedisSession, key: bytes, asked: bytes, *parameters: bytes) -> Value:
    name, question = session.name_of(key), QUESTIONS.get(shown(asked.lower()))
    if len(parameters) % 2:
        raise wrong_count("sketch.ask")
    if question is None:
        raise ReplyError(
            f"ERR unknown question '{shown(asked)}'; ask one of {', '.join(sorted(QUESTIONS))}"
        )
    if sum(map(len, parameters)) + len(parameters) > _MOST_BYTES:
        raise ReplyError(
            f"ERR a question's parameters may have {_MOST_BYTES:,} bytes; ask about fewer at once"
        )
    given: dict[bytes, list[bytes]] = {}
    for parameter, value in zip(parameters[::2], parameters[1::2], strict=True):
        given.setdefault(parameter.lower(), []).append(value)
    with SessionCall(session) as call:
        try:
            call.admit(question.operation, session.caller.grant, (READ,), {"name": name})
            checked = check_parameters(question.parameters, given)
            call.charge(len(answer := encode_json(await question.ask(call.server, name, checked))))
            return answer
        except Exception as error:
            failure = call.fail(error)
            return ReplyError(f"{_FIRST_WORDS.get(failure.code, 'ERR')} {failure.detail}")
