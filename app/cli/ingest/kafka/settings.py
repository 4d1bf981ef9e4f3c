"""The address of a topic, and librdkafka's settings. No message here repeats a value."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from app.cli.failure import BAD_USAGE, CommandError

_ADDRESS = re.compile(r"kafka://(?P<brokers>[\w.:,\[\]-]+)/(?P<topic>[\w.-]{1,249})", re.ASCII)
_NAME = re.compile(r"[a-z][a-z0-9_.]{0,99}")
_SECRET = re.compile(r"password|passphrase|secret|\.key\.pem|jaas|oauthbearer\.config")
_MOST_FILE_BYTES = 2**20

_DEFAULTS = {
    "client.id": "sketchd",
    # With librdkafka's own wait of a second, a quick consumer empties the queue and then idles.
    "fetch.queue.backoff.ms": "20",
}
_FOR_EXACTNESS = {
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    "auto.offset.reset": "error",  # The default jumps to the end, past records not yet counted.
    "isolation.level": "read_committed",
    "enable.partition.eof": "true",  # It moves a position past a transaction's last marker.
}
_REFUSED = {
    **dict.fromkeys(
        (*_FOR_EXACTNESS, "auto.commit.enable", "offset.store.method", "default.topic.config"),
        "exact counts depend on it",
    ),
    **dict.fromkeys(
        ("bootstrap.servers", "metadata.broker.list", "test.mock.num.brokers"),
        "the address names the brokers",
    ),
    "group.id": "--group names the group",
}


@dataclass(frozen=True)
class KafkaSettings:
    brokers: str
    topic: str
    group: str
    given: dict[str, str] = field(repr=False)

    @classmethod
    def checked(
        cls, address: str, group: str | None, options: Sequence[str], file: Path | None
    ) -> "KafkaSettings":
        if not (found := _ADDRESS.fullmatch(address)):
            raise CommandError(
                "a topic's address is kafka://HOST:PORT/TOPIC, with commas between brokers; "
                "a user and a password go in the file of --kafka-config",
                BAD_USAGE,
            )
        if not group:
            raise CommandError("name the consumer group with --group NAME", BAD_USAGE)
        lines = [*(_lines_of(file) if file else ()), *(("--kafka-option", o) for o in options)]
        return cls(found["brokers"], found["topic"], group, dict(_setting(*each) for each in lines))

    @property
    def for_librdkafka(self) -> dict[str, str]:
        ours = {"bootstrap.servers": self.brokers, "group.id": self.group}
        return _DEFAULTS | self.given | _FOR_EXACTNESS | ours

    @property
    def is_cooperative(self) -> bool:
        """Whether a rebalance tells of only the partitions that move."""
        strategy = self.given.get("partition.assignment.strategy", "")
        return "cooperative" in strategy or self.given.get("group.protocol") == "consumer"

    def without_secrets(self, text: str) -> str:
        for name, value in self.given.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "[hidden]")
        return text


def _lines_of(file: Path) -> Iterator[tuple[str, str]]:
    with file.open("rb") as opened:
        data = opened.read(_MOST_FILE_BYTES + 1)
    if len(data) > _MOST_FILE_BYTES:
        raise CommandError(f"{file} is over {_MOST_FILE_BYTES:,} bytes long", BAD_USAGE)
    for number, line in enumerate(data.splitlines(), 1):
        text = line.decode("utf-8-sig", "surrogateescape").strip()
        if text and not text.startswith("#"):
            yield f"line {number} of {file}", text


def _setting(where: str, text: str) -> tuple[str, str]:
    name, sign, value = (each.strip() for each in text.partition("="))
    if not (sign and _NAME.fullmatch(name)) or re.search("[\0\ud800-\udfff]", value):
        raise CommandError(f"{where} is not NAME=VALUE, in UTF-8", BAD_USAGE)
    # librdkafka also takes a topic's settings with this prefix.
    plain = name.removeprefix("topic.")
    if plain in _REFUSED and value != _FOR_EXACTNESS.get(plain):
        raise CommandError(f"{where} may not set {name}, since {_REFUSED[plain]}", BAD_USAGE)
    return name, value
