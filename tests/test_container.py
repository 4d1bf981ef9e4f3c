"""The services of docker-compose.yml, run as processes with the Dockerfile's own settings."""

import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psycopg
import pytest
import trustme
import yaml

from app.cli.process import ServerProcess
from app.http.stopping import seconds_to_stop
from app.settings import Settings
from tests.support.checks import eventually
from tests.support.resp import Wire

ROOT = Path(__file__).parent.parent
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
SITES = ["north", "south", "west"]
REPLICAS = ["replica-a", "replica-b"]
HAPROXY = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
LAST_STAGE = (ROOT / "Dockerfile").read_text().replace("\\\n", "").rpartition("\nFROM ")[2]
VARIABLE = re.compile(r"\$\{(\w+):([?+-])([^}]*)\}")
WITH_REDIS = {"HOST_REDIS_PORT": "7000", "BALANCER_REDIS_PORT": "7010"}


def instruction(name):
    return " ".join(re.findall(rf"^{name} (.*)", LAST_STAGE, re.MULTILINE))


ENTRYPOINT, CMD = json.loads(instruction("ENTRYPOINT")), json.loads(instruction("CMD"))
IMAGE_ENV = dict(pair.split("=", 1) for pair in shlex.split(instruction("ENV")))
IMAGE_ENV["PATH"] = str(Path(sys.executable).parent)


def make_env(path):
    subprocess.run([ROOT / "scripts/make-env.sh", path], check=True, capture_output=True)
    return dict(line.split("=") for line in path.read_text().splitlines())


def health_check(env):
    *command, script = json.loads(instruction("HEALTHCHECK").partition("CMD")[2])
    source = re.search(rf"(\S+) {re.escape(script)}", instruction("COPY"))[1]
    return subprocess.run([*command, ROOT / source], env=env, capture_output=True, text=True)


def filled(text, variables):
    def value(found):
        name, form, word = found.groups()
        if form == "+":
            return word if variables.get(name) else ""
        return variables[name] if form == "?" else variables.get(name) or word

    return VARIABLE.sub(value, text)


def environment(name, variables):
    return {key: filled(value, variables) for key, value in SERVICES[name]["environment"].items()}


def published(name, variables):
    """Those with a port of their own on the machine."""
    ports = [filled(port, variables) for port in SERVICES[name].get("ports", [])]
    return [port for port in ports if "::" not in port]


class Service(ServerProcess):
    """A container's process, with its address, port and volume moved to loopback and `folder`."""

    def __init__(self, name, folder, variables, peers):
        service = SERVICES[name]
        self.env = IMAGE_ENV | environment(name, variables)
        assert self.env["SKETCHD_HOST"] == "0.0.0.0", "other containers could not reach it"
        listening = self.env["SKETCHD_PORT"], self.env.get("SKETCHD_REDIS_PORT")
        assert all(p.rpartition(":")[2] in listening for p in published(name, variables))
        self.inner_redis = f"{name}:{listening[1]}"
        self.inner_url = f"http://{name}:{self.env['SKETCHD_PORT']}"

        volume = name
        if "SKETCHD_DATABASE_URL" not in self.env:
            volumes = dict(reversed(volume.split(":")) for volume in service["volumes"])
            volume = volumes[self.env["SKETCHD_DATA_DIR"]]
            assert volume in COMPOSE["volumes"]
        super().__init__(folder / volume)
        self.env |= {"SKETCHD_HOST": "127.0.0.1", "SKETCHD_DATA_DIR": str(self.data_dir)}

        urls = {peer.inner_url: peer.url for peer in peers}
        words = ENTRYPOINT + service.get("command", CMD)
        self.command = [urls[word] if "://" in word else word for word in words]

    def launch(self):
        env = self.env | {"SKETCHD_PORT": str(self.port)}
        if env.get("SKETCHD_REDIS_PORT"):
            env["SKETCHD_REDIS_PORT"] = str(self.redis_port)
        with self._log_path.open("wb") as log:
            self._process = subprocess.Popen(self.command, env=env, stdout=log, stderr=log)
        return self

    def call(self, method, path, token=None, **options):
        headers = {"Authorization": f"Bearer {token or self.env['SKETCHD_TOKEN']}"}
        return httpx.request(method, self.url + path, headers=headers, trust_env=False, **options)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    variables = make_env(folder / ".env")
    with ExitStack() as stack:
        host = Service("host", folder, variables, [])
        stack.callback(host.kill)
        host.start()
        sites = {name: Service(name, folder, variables, [host]) for name in SITES}
        for site in sites.values():
            stack.callback(site.launch().kill)
        yield {"host": host} | {name: site.wait_until_ready() for name, site in sites.items()}


@pytest.mark.long
def test_a_count_travels_from_each_site_to_the_host_and_stays_on_its_volume(running):
    host, path = running["host"], "/v1/sketches/hits"
    host.call("PUT", path, json={"kind": "count_min"}).raise_for_status()
    for name, weight in zip(SITES, [1, 20, 300], strict=True):
        eventually(lambda name=name: running[name].call("GET", path).is_success, 30)
        keys = {"items": ["home"], "weights": [weight]}
        running[name].call("POST", f"{path}/insert", json=keys).raise_for_status()

    def count(**site):
        reply = host.call("GET", f"{path}/query", params={"item": "home", **site})
        return reply.json()["results"][0]["estimate"]

    eventually(lambda: count() == 321, 30)
    assert [count(site=name) for name in SITES] == [1, 20, 300]

    running["north"].call("POST", f"{path}/insert", json={"items": ["home"]}).raise_for_status()
    assert [running[name].stop() for name in [*SITES, "host"]] == [0, 0, 0, 0]
    host.start()
    assert count() == 322


@pytest.mark.long
@pytest.mark.parametrize("name", SITES)
def test_a_push_token_can_neither_read_nor_push_as_another_site(running, name):
    host, token = running["host"], running[name].env["SKETCHD_UPSTREAM_TOKEN"]
    assert host.call("GET", "/v1/sketches", token).status_code == 403
    for other in set(SITES) - {name}:
        assert host.call("POST", f"/v1/sites/{other}/check-in", token).status_code == 403


def test_services_are_published_on_loopback_and_have_time_for_a_last_push():
    assert [name for name in SERVICES if "profiles" not in SERVICES[name]] == ["host", *SITES]
    ports = [port for name in SERVICES for port in published(name, {})]
    assert len(set(ports)) == 5 and all(port.startswith("127.0.0.1:") for port in ports)
    longest = seconds_to_stop(Settings(upstream="http://localhost:1", site_id="north"))
    for name in ("host", *SITES):
        assert int(SERVICES[name]["stop_grace_period"].removesuffix("s")) > longest
    for name in SITES:
        assert "host" in SERVICES[name]["depends_on"]


def test_redis_ports_are_published_only_when_asked_for_and_on_loopback(tmp_path):
    plain = make_env(tmp_path / ".env")
    for name in ["host", *REPLICAS]:
        assert environment(name, plain)["SKETCHD_REDIS_PORT"] == ""
    assert environment("balancer", plain)["REDIS_LISTEN"] == ""
    assert published("host", WITH_REDIS)[1:] == ["127.0.0.1:7000:6379"]
    assert published("balancer", WITH_REDIS)[1:] == ["127.0.0.1:7010:6379"]
    assert environment("balancer", WITH_REDIS)["REDIS_LISTEN"] == ":6379"
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert all(port.startswith("127.0.0.1:") for port in ports)


@pytest.mark.long
def test_the_host_takes_redis_commands_when_asked_to_and_only_with_a_token(running, tmp_path):
    assert not running["host"].redis_port
    host = Service("host", tmp_path, make_env(tmp_path / ".env") | WITH_REDIS, [])
    with host, Wire(host.redis_port) as ask:
        assert ask("PFADD", "users", "a").startswith("NOAUTH")
        assert ask("AUTH", host.env["SKETCHD_TOKEN"]) == b"OK"
        assert ask("PFADD", "users", "a", "b") == 1
        assert round(host.call("GET", "/v1/sketches/users/distinct").json()["estimate"]) == 2


@pytest.fixture(scope="module")
def replicas(tmp_path_factory, postgres):
    folder = tmp_path_factory.mktemp("replicas")
    variables = make_env(folder / ".env") | WITH_REDIS
    database = environment("postgres", variables)
    user, password = database["POSTGRES_USER"], database["POSTGRES_PASSWORD"]
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute(f"CREATE ROLE {user} LOGIN")
        connection.execute(f"CREATE DATABASE {user} OWNER {user}")
    services = [Service(name, folder, variables, []) for name in REPLICAS]
    with ExitStack() as stack:
        for service in services:
            login, _, name = service.env["SKETCHD_DATABASE_URL"].partition("@postgres:5432/")
            assert login == f"postgresql://{user}:{password}"
            service.env["SKETCHD_DATABASE_URL"] = f"{login}@127.0.0.1:{postgres.port}/{name}"
            stack.callback(service.launch().kill)
        yield [service.wait_until_ready() for service in services]


@pytest.mark.long
def test_the_replicas_serve_the_same_sketches(replicas):
    (one, other), path = replicas, "/v1/sketches/shared"
    one.call("PUT", path, json={"kind": "count_min"}).raise_for_status()
    other.call("POST", f"{path}/insert", content="a\nb").raise_for_status()
    assert one.call("GET", f"{path}/total").json()["estimate"] == 2


@contextmanager
def balancing(replicas, variables):
    """Runs the balancer, and gives its variables with their addresses moved to loopback."""
    addresses = {"": ""}
    for each in replicas:
        addresses[each.inner_url.removeprefix("http://")] = f"127.0.0.1:{each.port}"
        addresses[each.inner_redis] = f"127.0.0.1:{each.redis_port}"
    with ExitStack() as probes:
        for port in published("balancer", variables):
            free = probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            addresses[":" + port.rpartition(":")[2]] = f"127.0.0.1:{free}"
    env = {key: addresses[value] for key, value in environment("balancer", variables).items()}
    config = ROOT / SERVICES["balancer"]["volumes"][0].partition(":")[0]
    with subprocess.Popen([HAPROXY, "-db", "-f", config], env=env) as process:
        try:
            yield env
        finally:
            process.kill()


@pytest.mark.long
@pytest.mark.skipif(not HAPROXY, reason="haproxy is not installed")
def test_the_balancer_passes_redis_commands_on_while_either_replica_is_dead(replicas):
    with balancing(replicas, WITH_REDIS) as env:

        def ask(*words):
            """On a new connection. Nothing is sent until a replica has answered."""
            with suppress(ConnectionError), Wire(int(env["REDIS_LISTEN"].split(":")[1])) as wire:
                assert wire("AUTH", replicas[0].env["SKETCHD_TOKEN"]) == b"OK"
                return wire(*words)

        eventually(lambda: ask("CMS.INITBYDIM", "through-redis", 2000, 5) == b"OK")
        for replica in replicas:
            replica.kill()
            eventually(lambda: ask("CMS.INCRBY", "through-redis", "a", 1))
            replica.start()
        for replica in replicas:
            assert replica.call("GET", "/v1/sketches/through-redis/total").json()["estimate"] == 2


@pytest.mark.long
@pytest.mark.skipif(not HAPROXY, reason="haproxy is not installed")
def test_the_balancer_serves_while_either_replica_is_dead(replicas):
    balancer = SERVICES["balancer"]
    assert balancer["ports"][0].endswith(balancer["environment"]["LISTEN"])
    with ExitStack() as stack:
        listen = stack.enter_context(balancing(replicas, {}))["LISTEN"]
        http = httpx.Client(
            base_url=f"http://{listen}/v1/sketches",
            headers={"Authorization": f"Bearer {replicas[0].env['SKETCHD_TOKEN']}"},
            transport=httpx.HTTPTransport(retries=6),  # to connect, while it starts
            trust_env=False,
        )
        stack.enter_context(http).put("/hits", json={"kind": "count_min"}).raise_for_status()
        for replica in replicas:
            replica.kill()
            # A request on a connection that has just died may fail, so it is repeated as usual.
            key = {"Idempotency-Key": str(replica.port)}
            eventually(
                lambda key=key: http.post("/hits/insert", content="a", headers=key).is_success
            )
            replica.start()
        assert http.get("/hits/total").json()["estimate"] == 2


@pytest.mark.long
def test_the_health_check_follows_the_port_and_needs_no_token(running):
    assert health_check(IMAGE_ENV | {"SKETCHD_PORT": str(running["host"].port)}).returncode == 0


@pytest.mark.long
def test_the_health_check_follows_tls_and_fails_once_the_server_is_gone(spawn, tmp_path):
    pem = tmp_path / "server.pem"
    trustme.CA().issue_cert("sketchd.example").private_key_and_cert_chain_pem.write_to_path(pem)
    tls = {"SKETCHD_TLS_CERT": str(pem)}
    server = spawn("data", env=tls)
    env = IMAGE_ENV | tls | {"SKETCHD_PORT": str(server.port)}
    assert health_check(env).returncode == 0
    server.stop()
    failed = health_check(env)
    assert failed.returncode == 1 and "does not answer" in failed.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the taken port could be shared")
@pytest.mark.parametrize(
    ("allowed", "message"), [("", "without a token"), ("true", "cannot listen")]
)
def test_the_image_settings_need_a_token_unless_told_otherwise(tmp_path, allowed, message):
    # The port is taken, so a server that gets past the guard still never listens beyond loopback.
    with socket.create_server(("127.0.0.1", 0)) as taken:
        env = IMAGE_ENV | {
            "SKETCHD_PORT": str(taken.getsockname()[1]),
            "SKETCHD_DATA_DIR": str(tmp_path),
            "SKETCHD_ALLOW_UNAUTHENTICATED": allowed,
        }
        done = subprocess.run(ENTRYPOINT + CMD, env=env, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and message in done.stderr


def test_the_dockerfile_has_nothing_that_only_buildkit_takes():
    text = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
    flags = " ".join(re.findall(r"^(?:COPY|ADD|RUN)((?: +--\S+)+)", text, re.MULTILINE))
    assert set(re.findall(r"--([\w-]+)", flags)) <= {"from", "chown"}
    assert not re.search(r"<<|^# *syntax *=|\$\{?(TARGET|BUILD)(PLATFORM|OS|ARCH)", text, re.M)


def test_the_build_context_has_every_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    admitted = (ROOT / ".dockerignore").read_text().splitlines()
    for pattern in project["tool"]["setuptools"]["packages"]["find"]["include"]:
        assert f"!{pattern.rstrip('*')}" in admitted


def test_tokens_are_random_private_and_written_once(tmp_path):
    (tmp_path / "edited").write_text("ADMIN_TOKEN=mine")
    fresh, edited = make_env(tmp_path / "fresh"), make_env(tmp_path / "edited")
    assert len({*fresh.values(), *edited.values()}) == 10
    assert edited["ADMIN_TOKEN"] == "mine"
    assert all(re.fullmatch("[0-9a-f]{48}", token) for token in fresh.values())
    assert (tmp_path / "fresh").stat().st_mode & 0o777 == 0o600
    assert make_env(tmp_path / "fresh") == fresh
