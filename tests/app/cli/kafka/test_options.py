import sys

import pytest

from app.cli.failure import CommandError
from app.cli.ingest.kafka.marks import Mark, MarkCheck
from app.cli.ingest.kafka.settings import KafkaSettings
from app.cli.ingest.kafka.topic import Commit


@pytest.mark.parametrize(
    ("words", "code", "problem"),
    [
        ("web {url} --group g", 2, "give --stream"),
        ("--stream web {url}", 2, "--group NAME"),
        ("--stream web file --group g", 2, "go with kafka://"),
        ("--stream web {url} file --group g", 2, "one topic and no files"),
        ("--stream web {url} --group g --follow", 2, "--follow is for files"),
        ("--stream web kafka://me:hunter2@{address}/t --group g", 2, "--kafka-config"),
        ("--stream web {url} --group g --kafka-option hunter2", 2, "not NAME=VALUE"),
        ("--stream web {url} --group g --kafka-option sasl.pasword=hunter2", 2, "sasl.pasword"),
        ("--stream web {url} --group g --kafka-option enable.auto.commit=true", 2, "exact"),
        ("--stream web {url} --group g --kafka-option topic.auto.offset.reset=end", 2, "exact"),
        ("--stream web {url} --group g --kafka-option error_cb=hunter2", 2, "Kafka's settings"),
        ("--stream web {url} --group g --kafka-config absent", 2, "absent: No such file"),
        ("--stream web {url} --group g", 3, "has no topic 'absent'"),
    ],
)
def test_a_wrong_command_is_refused_and_shows_no_secret(sketchd, cluster, words, code, problem):
    words = words.format(url=cluster.url("absent"), address=cluster.address)
    told = sketchd(f"ingest {words}", code=code).err
    assert problem in told
    assert "hunter2" not in told


def test_without_the_extra_the_command_says_what_to_install(sketchd, cluster, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    told = sketchd(f"ingest --stream web {cluster.url('t')} --group g", code=2).err
    assert "pip install confluent-kafka" in told


def test_settings_come_from_a_file_and_options_outrank_them(tmp_path):
    file = tmp_path / "kafka.properties"
    file.write_bytes(b"\xef\xbb\xbf# Ours\r\nsasl.password = a=b#c\r\n\r\nclient.id=file\r\n")
    settings = KafkaSettings.checked("kafka://a:1,b:2/t", "g", ["client.id=flag"], file)
    config = settings.for_librdkafka
    assert (config["sasl.password"], config["client.id"]) == ("a=b#c", "flag")
    assert config["bootstrap.servers"] == "a:1,b:2"
    assert settings.without_secrets("no a=b#c for flag") == "no [hidden] for flag"
    assert "a=b#c" not in repr(settings)


def test_a_copy_of_the_database_is_refused_only_while_its_marks_keep_coming():
    ours, copy, check = Mark("web", "o", "ours"), str(Mark("web", "o", "copy")), MarkCheck("g")
    for _ in range(10):
        check.require_one_destination(ours, {0: Commit(5, copy), 1: Commit(7, "another tool's")})
    with pytest.raises(CommandError, match="a copy of this server's database"):
        for offset in range(6, 10):
            check.require_one_destination(ours, {0: Commit(offset, copy)})
