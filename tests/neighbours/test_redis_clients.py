"""Node's two Redis clients and Redis's own tools, at their defaults, against a real process."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from app.cli.process import ServerProcess
from tests.support.resp import Wire, command

HERE = Path(__file__).parent
MODULES = HERE.parents[1] / ".venv" / "node" / "node_modules"
TOKEN = "s3cret"

pytestmark = pytest.mark.long
PACKAGES = ("redis", "redis-4", "ioredis")
needs_node = pytest.mark.skipif(
    not (shutil.which("node") and all((MODULES / name).exists() for name in PACKAGES)),
    reason="needs node, and npm-packages.txt installed in .venv/node",
)
needs_tools = pytest.mark.skipif(
    not (shutil.which("redis-cli") and shutil.which("redis-benchmark")),
    reason="redis-tools is not installed",
)


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("clients") / "data"
    with ServerProcess(data_dir, "--token", TOKEN, "--redis-port", "0") as server:
        yield server.redis_port


@pytest.fixture
def ask(port):
    with Wire(port) as wire:
        assert wire.pipeline([["AUTH", TOKEN], ["FLUSHDB"]]) == [b"OK", b"OK"]
        yield wire


def run(*words, sending=b""):
    """What it prints. A warning counts as a failure, since users would see it."""
    done = subprocess.run(list(map(str, words)), input=sending, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b""), done.stdout
    return done.stdout.decode()


@pytest.fixture
def node(port, tmp_path):
    (tmp_path / "node_modules").symlink_to(MODULES)
    script = shutil.copy(HERE / "redis_clients.mjs", tmp_path)
    return lambda name: json.loads(run("node", script, name, f"redis://:{TOKEN}@127.0.0.1:{port}"))


@pytest.fixture
def tool(port):
    def start(program, *words, **options):
        return run(program, "-h", "127.0.0.1", "-p", port, "-a", TOKEN, *words, **options)

    return start


@pytest.fixture
def cli(tool):
    return lambda *words, **options: tool("redis-cli", "--no-auth-warning", *words, **options)


IN_BOTH_CLIENTS = {
    "running": [[1], [3], [6]],
    "transaction": [1, 2],
    "added": [True, False],
    "error": "CMS: key does not exist",
}


@needs_node
def test_node_redis(node, ask):
    replies = node("node-redis")
    assert sorted(replies.pop("keys")) == ["hits", "seen", "times", "top", "users"]
    assert replies == IN_BOTH_CLIENTS | {
        "displaced": ["a"],
        "top": [{"item": "b", "count": 2}],
        "table": {"width": 2000, "depth": 5, "count": 6},
        "largest": 300,
    }
    assert ask("CMS.QUERY", "hits", "a") == [6]


@needs_node
def test_ioredis(node, ask):
    replies = node("ioredis")
    assert sorted(replies.pop("keys")) == ["hits", "seen", "users"]
    assert replies == IN_BOTH_CLIENTS
    assert ask("CMS.QUERY", "hits", "a") == [6]


@needs_node
def test_node_redis_4_scans_past_its_first_page(node, ask):
    keys = [f"k{number:02}" for number in range(45)]
    ask.pipeline([["PFADD", key] for key in keys])
    assert node("node-redis-4") == keys


@needs_node
def test_ioredis_in_another_database_writes_nothing(node, ask):
    assert "only database 0" in node("ioredis-db-1")
    assert ask("DBSIZE") == 0


@needs_tools
def test_redis_cli_in_both_protocols(cli, ask):
    assert cli("--no-raw", "BF.ADD", "seen", "a") == "(integer) 1\n"
    assert cli("--no-raw", "-3", "BF.EXISTS", "seen", "a") == "(true)\n"
    assert cli("--no-raw", "CMS.INFO", "hits") == "(error) CMS: key does not exist\n"
    typed = b'CMS.INITBYDIM hits 200 3\nCMS.INCRBY hits "a b" 4\n'
    assert cli(sending=typed).split() == ["OK", "4"]
    facts = json.loads(cli("-3", "--json", "CMS.INFO", "hits"))
    assert facts == {"width": 200, "depth": 3, "count": 4}


@needs_tools
@pytest.mark.parametrize(
    "one", [command("CMS.INCRBY", "hits", "a", 2), b"CMS.INCRBY hits a 2\n"], ids=["resp", "inline"]
)
def test_redis_cli_pipes_a_file(cli, ask, one):
    ask("CMS.INITBYDIM", "hits", 2000, 5)
    assert "errors: 0, replies: 20000" in cli("--pipe", sending=one * 20_000)
    assert ask("CMS.QUERY", "hits", "a") == [40_000]


@needs_tools
def test_redis_cli_scans(cli, ask):
    users = [f"user:{{{number}}}" for number in range(45)]
    ask.pipeline([["PFADD", key, "a"] for key in [*users, "other"]])
    assert sorted(cli("--scan").split()) == sorted([*users, "other"])
    assert sorted(cli("--scan", "--pattern", "user:*").split()) == sorted(users)


@needs_tools
@pytest.mark.parametrize("pipeline", [[], ["-P", 20]], ids=["singly", "pipelined"])
def test_every_count_of_redis_benchmark_arrives(tool, ask, pipeline):
    ask("CMS.INITBYDIM", "hits", 2000, 5)
    load = ["CMS.INCRBY", "hits", "__rand_int__", 1]
    printed = tool("redis-benchmark", "-q", "-n", 2000, "-r", 10, *pipeline, *load)
    assert "requests per second" in printed
    counts = ask("CMS.QUERY", "hits", *[f"{number:012}" for number in range(10)])
    assert sum(counts) == 2000 and min(counts) > 0


@needs_tools
def test_redis_benchmark_pings_inline_too(tool, ask):
    assert tool("redis-benchmark", "-q", "-n", 500, "-t", "ping").count("requests per second") == 2
