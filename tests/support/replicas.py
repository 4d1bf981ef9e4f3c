"""Calls to real server processes, for the tests of PostgreSQL."""

import httpx

from tests.support.checks import eventually, sketch_of

COUNT_MIN = {"kind": "count_min"}


def call(server, method, route="", name="s", key=None, **options):
    headers = {"Idempotency-Key": key} if key else {}
    return get(server, f"/v1/sketches/{name}{route}", method, headers=headers, **options)


def get(server, path, method="GET", **options):
    with httpx.Client(timeout=90, verify=False, trust_env=False) as http:
        return http.request(method, server.url + path, **options)


def succeeded(reply):
    assert reply.is_success, reply.text
    return reply


def retried(*arguments, **options):
    """The reply to a call that is repeated for as long as the database is away."""

    def attempt():
        reply = call(*arguments, **options)
        return reply.status_code != 503 and reply

    return succeeded(eventually(attempt, 60))


def create(server, name="s"):
    succeeded(call(server, "PUT", name=name, json=COUNT_MIN))


def insert(server, items, send=call, **options):
    return succeeded(send(server, "POST", "/insert", json={"items": list(items)}, **options))


def holds(server, items, name="s"):
    """Whether its bytes are those of one sketch of `items`."""
    return retried(server, "GET", "/export", name).content == sketch_of(list(items)).to_bytes()


def site_options(upstream, site="group"):
    return "--upstream", upstream.url, "--site-id", site, "--push-interval", "0.1"


def wait_for_sketch(server, name="s"):
    eventually(lambda: call(server, "GET", name=name).is_success, 60)


def assert_one_untroubled_site(host, replicas):
    (site,) = call(host, "GET", "/sites").json()["sites"]
    assert site["epochs"] == 1
    for replica in replicas:
        assert not succeeded(get(replica, "/v1/upstream")).json()["set_aside"]
