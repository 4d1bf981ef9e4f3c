"""redis-py as its users call it, at its defaults but for the protocol."""

import asyncio

import pytest
import redis
import redis.asyncio

from tests.support.resp import served

TOKEN = "s3cret"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    with served(data_dir=folder, token=TOKEN, tokens="reader read") as running:
        yield running


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def options(request, guarded):
    options = {"host": "127.0.0.1", "port": guarded.port, "protocol": request.param}
    # After its usual 5 seconds the client would send a write again, which would count twice.
    options |= {"password": TOKEN, "socket_timeout": 120}
    with redis.Redis(**options) as client:
        client.flushdb()
    return options


@pytest.fixture
def client(options):
    with redis.Redis(**options) as client:
        yield client


def test_each_family_is_parsed_by_the_client(client):
    assert [client.pfadd("users", "a", "b"), client.pfadd("users", "a")] == [1, 0]
    assert client.pfmerge("all", "users") and client.pfcount("all", "missing") == 2

    assert client.cms().initbyprob("hits", 0.01, 0.01)
    assert client.cms().incrby("hits", ["a", "b", "a"], [5, 1, -2]) == [5, 1, 3]
    assert client.cms().query("hits", "a", "c") == [3, 0]

    assert client.bf().madd("seen", "a", "b", "a") == [True, True, False]
    assert client.bf().mexists("seen", "a", "c") == [True, False]

    assert client.topk().reserve("top", 2, 50, 5, 0.9)
    assert client.topk().incrby("top", ["a", "b"], [9, 2]) == [None, None]
    assert client.topk().query("top", "a", "c") == [True, False]

    assert client.tdigest().create("times")
    assert client.tdigest().add("times", [1.5, 20, 300])
    assert [client.tdigest().min("times"), client.tdigest().max("times")] == [1.5, 300]
    assert client.tdigest().quantile("times", 0.5) == [pytest.approx(20, rel=0.005)]


def test_what_the_client_counts_is_seen_over_http(client, guarded):
    client.pfadd("users", *range(5))
    reply = guarded.http.get(
        "/v1/sketches/users/distinct", headers={"Authorization": f"Bearer {TOKEN}"}
    )
    assert round(reply.json()["estimate"]) == 5


def test_the_default_pipeline_is_a_transaction_that_goes_on_after_an_error(client):
    pipeline = client.pipeline().pfadd("users", "a")
    pipeline.execute_command("CMS.QUERY", "users", "a").pfadd("users", "b").pfcount("users")
    added, refused, *rest = pipeline.execute(raise_on_error=False)
    assert [added, *rest] == [1, 1, 2] and "WRONGTYPE" in str(refused)


def test_an_unknown_command_spoils_the_default_pipeline(client):
    with pytest.raises(redis.ResponseError, match=r"unknown command 'CF\.ADD'"):
        client.pipeline().pfadd("users", "a").execute_command("CF.ADD", "f", "a").execute()
    assert client.exists("users") == 0


@pytest.mark.long
def test_a_long_pipeline_is_sent_whole_before_any_reply_is_read(client):
    client.cms().initbydim("hits", 2000, 5)
    pipeline = client.pipeline(transaction=False)
    for number in range(200_000):
        pipeline.execute_command("CMS.INCRBY", "hits", number % 4, 1)
    assert pipeline.execute() == [[number // 4 + 1] for number in range(200_000)]


@pytest.mark.parametrize("password", [None, "wrong"])
def test_a_missing_or_wrong_password_raises_the_clients_own_error(options, password):
    client = redis.Redis(**options | {"password": password, "retry": None})
    with client, pytest.raises(redis.AuthenticationError):
        client.pfcount("users")


def test_a_user_name_is_taken_and_the_token_sets_the_scopes(options):
    with redis.Redis(**options | {"username": "dashboard", "password": "reader"}) as client:
        assert client.pfcount("users") == 0
        with pytest.raises(redis.exceptions.NoPermissionError):
            client.pfadd("users", "a")


def test_a_client_keeps_its_name(options):
    with redis.Redis(**options, client_name="checkout", decode_responses=True) as client:
        assert client.client_getname() == client.client_info()["name"] == "checkout"


def test_scan_iter_gives_each_key_once(client):
    users = [b"user:{%d} \xff" % number for number in range(35)]
    pipeline = client.pipeline()
    for key in users:
        pipeline.pfadd(key, "a")
    pipeline.execute()
    client.bf().add("seen", "a")
    assert sorted(client.scan_iter()) == sorted([*users, b"seen"])
    assert sorted(client.scan_iter("user:*", count=7)) == sorted(users)
    assert list(client.scan_iter(_type="MBbloom--")) == [b"seen"]


def test_asyncio_tasks_share_a_pool_and_each_see_their_own_count(options):
    async def use():
        async with redis.asyncio.Redis(**options, client_name="worker") as client:
            await client.cms().initbydim("hits", 2000, 5)
            adding = [client.cms().incrby("hits", ["a"], [1]) for _ in range(20)]
            assert sorted(await asyncio.gather(*adding)) == [[count] for count in range(1, 21)]
            async with client.pipeline() as pipeline:
                assert await pipeline.pfadd("users", "a", "b").pfcount("users").execute() == [1, 2]
            assert await client.bf().madd("seen", "a", "a") == [True, False]
            assert {key async for key in client.scan_iter(count=1)} == {b"hits", b"users", b"seen"}
            assert await client.client_getname() in ("worker", b"worker")

    asyncio.run(use())


def test_a_client_finds_the_bloom_module_in_info(server):
    with redis.Redis("127.0.0.1", server.port) as client:
        assert [module["name"] for module in client.info()["modules"]] == ["bf"]
