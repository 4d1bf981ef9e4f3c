"""Consumers, as processes, between librdkafka's mock cluster and real servers."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sketchcore.client import Client
from tests.support.examples import blocks
from tests.support.kafka import MockCluster, wait_until
from tests.support.paths import ROOT

pytestmark = pytest.mark.long


def test_records_count_once_through_a_restart_whatever_kafka_has_committed(pipeline):
    web = pipeline(partitions=2)
    web.produce("/a", None, "/a", b"")
    web.produce("/b", partition=1)
    consumer = web.start("--json")
    web.reaches(4, 1)
    assert consumer.stop() == 0
    assert json.loads(consumer.log().splitlines()[-1]) == {"applied": 3}
    assert web.cluster.committed(web.name, web.name, 2) == [4, 1]

    web.produce("/c", partition=1)
    web.start("--kafka-option=partition.assignment.strategy=cooperative-sticky", group="renamed")
    web.reaches(4, 2)
    assert web.counts() == {"/a": 2, "/b": 1, "/c": 1}


def test_the_recipe_in_the_docs_counts_a_topic(cluster, sketchd, shared_server):
    recipe = blocks((ROOT / "docs/guides/kafka.md").read_text(), "sh")[0]
    *setup, last = recipe.replace("localhost:9092", cluster.address).splitlines()
    cluster.create("requests")
    cluster.produce("requests", [b'{"path": "/a"}'] * 3)
    server = shared_server.url
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(
        ["bash", "-ec", "\n".join(setup).replace("clicks ", "recipe ")], env=env, check=True
    )
    command = ["bash", "-c", f"exec {last.replace('clicks ', 'recipe ')}"]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as process, Client(server) as c:
        try:
            wait_until(lambda: c.positions("recipe").positions)
        finally:
            process.terminate()
        assert process.stdout.read() == b"Counted 3 events in recipe.\n"
    [top] = sketchd("top --sketch recipe:pages --json")["results"]
    assert (top["item"], top["estimate"]) == ("/a", 3)


def test_consumers_that_race_for_a_partition_go_by_what_is_stored(pipeline):
    web, sent = pipeline(), 0
    rivals = [web.start(group=f"{web.name}-{each}") for each in "ab"]

    def has_conflicted():
        nonlocal sent
        web.produce("/a")
        sent += 1
        return any("the stored positions have changed" in each.log() for each in rivals)

    wait_until(has_conflicted, explain=rivals[0].log)
    web.reaches(sent)
    assert web.counts() == {"/a": sent}


def test_a_position_passes_the_markers_of_transactions(pipeline):
    web = pipeline()
    producer = web.cluster.producer({"transactional.id": web.name})
    producer.init_transactions()
    for _ in range(2):
        producer.begin_transaction()
        producer.produce(web.name, b'{"path": "/a"}')
        producer.commit_transaction()
    web.start()
    web.reaches(4)
    assert web.counts() == {"/a": 2}
    wait_until(lambda: web.cluster.committed(web.name, web.name) == [4])


def test_sigterm_hands_partitions_over_and_a_zombie_counts_nothing_twice(pipeline):
    web = pipeline(partitions=2)
    zombie = web.start()
    web.reaches(0, 0)
    zombie.send_signal(signal.SIGSTOP)
    for partition in (0, 1):
        web.produce(*["/a"] * 50, partition=partition)
    heir = web.start()
    web.reaches(50, 50)
    zombie.send_signal(signal.SIGCONT)
    wait_until(lambda: zombie.log().count("has partitions") > 1, explain=zombie.log)
    assert heir.stop() == 0
    for partition in (0, 1):
        web.produce("/b", partition=partition)
    web.reaches(51, 51)
    assert web.counts() == {"/a": 100, "/b": 2}


def test_an_outage_longer_than_the_poll_interval_costs_no_place_in_the_group(pipeline, spawn):
    server = spawn("data")
    web = pipeline(server=server)
    consumer = web.start("--kafka-option=max.poll.interval.ms=2000")
    web.produce("/a")
    web.reaches(1)
    server.kill()
    web.produce("/b", "/b")
    web.logs("trying again until it answers")
    time.sleep(2.5)
    server.start()
    web.reaches(3)
    web.logs("it answers again")
    assert web.counts() == {"/a": 1, "/b": 2}
    assert consumer.log().count("has partitions") == 1


def test_retention_past_a_position_is_an_error_until_the_loss_is_accepted(pipeline, sketchd):
    web = pipeline()
    web.produce("/a", b"{")
    sketchd(web.command, code=2)
    web.produce("/lost")
    web.produce("/b")
    web.cluster.expire(web.name, 0, before=3)
    told = sketchd(f"{web.command}2", code=1).err
    assert "partition 0: offsets 1 to 2 were deleted before they were counted" in told
    assert "--skip-lost-records goes on from offset 3" in told
    assert web.offsets() == [1]
    web.start("--skip-lost-records")
    web.reaches(4)
    assert web.counts() == {"/a": 1, "/b": 1}


@pytest.mark.parametrize(("has_ids", "count"), [(True, 5), (False, 1)])
def test_a_topic_that_is_made_again_is_noticed(pipeline, has_ids, count):
    """With an id it is noticed even when the new topic has grown past the position."""
    with MockCluster(has_controller=has_ids) as cluster:
        web = pipeline(cluster=cluster)
        web.produce("/old", "/old")
        consumer = web.start()
        web.reaches(2)
        consumer.send_signal(signal.SIGSTOP)
        cluster.delete(web.name)
        cluster.create(web.name)
        web.produce(*["/new"] * count)
        consumer.send_signal(signal.SIGCONT)
        assert consumer.wait() == 1
        assert "made again; --skip-lost-records goes on from offset 0" in consumer.log()
        assert web.counts() == {"/old": 2}
        web.start("--skip-lost-records", group="again")
        web.reaches(count)
        assert web.counts() == {"/old": 2, "/new": count}


def test_a_restore_rewinds_an_idle_consumer_and_another_server_is_refused(
    pipeline, spawn, sketchd, tmp_path
):
    server = spawn("data")
    web = pipeline(server=server)
    consumer = web.start()
    web.produce("/a")
    web.reaches(1)
    sketchd(f"backup {tmp_path}/backup --data-dir {server.data_dir}")
    web.produce("/b", "/b")
    web.reaches(3)
    server.kill()
    shutil.rmtree(server.data_dir)
    sketchd(f"restore {tmp_path}/backup --data-dir {server.data_dir}")
    server.start()
    web.reaches(3)
    assert web.counts() == {"/a": 1, "/b": 2}
    assert consumer.is_running

    sketchd(f"create-stream {web.name} {write(tmp_path, web.definition)}")
    told = sketchd(f"ingest --stream {web.name} {web.url} --group {web.name}", code=2).err
    assert "feeds a server with another database" in told
    web.client.create_stream("other", web.definition)
    command = f"ingest --url {server.url} --stream other {web.url} --group {web.name}"
    assert f"feeds the stream '{web.name}'" in sketchd(command, code=2).err
    with Client(server.url) as client:
        assert not client.positions("other").positions


def test_an_outage_of_the_brokers_is_waited_out(pipeline):
    with MockCluster() as cluster:
        web = pipeline(cluster=cluster)
        web.produce("/a")
        web.start("--kafka-option=reconnect.backoff.max.ms=200")
        web.reaches(1)
        cluster.set_up(False)
        web.logs("Connection refused")
        cluster.set_up(True)
        web.produce("/b")
        web.reaches(2)
        assert web.counts() == {"/a": 1, "/b": 1}


def test_brokers_that_cannot_be_reached_at_the_start_are_an_error(sketchd, tmp_path):
    secrets = "security.protocol=SASL_PLAINTEXT sasl.mechanism=PLAIN sasl.username=me "
    secrets += "sasl.password=hunter2 debug=conf,security"
    (tmp_path / "settings").write_text(secrets.replace(" ", "\n"))
    with MockCluster() as cluster:
        cluster.set_up(False)
        command = f"ingest --stream web {cluster.url('t')} --group g --kafka-config settings"
        told = sketchd(command, code=4).err
    assert "Connection refused" in told
    assert "sasl.password" in told
    assert "hunter2" not in told


def write(folder, definition):
    (folder / "stream.json").write_text(json.dumps(definition))
    return folder / "stream.json"
