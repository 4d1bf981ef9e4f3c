"""HTTP_PROXY and its kin, for the clients, the command line and a site."""

import asyncio
import importlib.util
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from app.errors import StartupError
from app.settings import Settings
from app.sites.messages import CheckIn
from app.sites.site.client import HostClient, HostError
from sketchcore import InputError
from sketchcore.client import AsyncClient, Client, ForbiddenError
from sketchcore.client.connection import way_to
from tests.support.cluster import Node
from tests.support.paths import ROOT

FAR = "http://sketchd.invalid:8000"


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def proxy(monkeypatch):
    """Named by HTTP_PROXY. It records each request, and refuses it."""

    class Refuser(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            server.seen.append(self.path)
            self.send_error(403)

        do_POST = do_PUT = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Refuser) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("HTTP_PROXY", server.url)
        yield server
        server.shutdown()


def is_proxied(url):
    return way_to(httpx.URL(url)).proxy is not None


@pytest.mark.parametrize(
    "host",
    [
        *("localhost", "LOCALHOST.", "a.localhost", "127.0.0.1", "127.8.9.1", "127.1", "0.0.0.0"),
        *("[::1]", "[0:0:0:0:0:0:0:1]", "[::ffff:127.0.0.1]", "[::]"),
    ],
)
def test_loopback_is_never_proxied(monkeypatch, host):
    monkeypatch.setenv("ALL_PROXY", "proxy.invalid:3128")
    assert not is_proxied(f"http://{host}:8000")
    assert not is_proxied(f"https://{host}")
    assert is_proxied("http://localhost.invalid") and is_proxied("http://127.0.0.1.invalid")


@pytest.mark.parametrize(
    ("entries", "exempt", "proxied"),
    [
        ("localhost,[::1], a.invalid", "http://a.invalid", "http://b.invalid"),
        ("A.invalid", "http://b.a.invalid", "http://ba.invalid"),
        (".a.invalid", "http://b.a.invalid", "http://a.invalid"),
        ("*.a.invalid", "http://b.a.invalid", "http://ba.invalid"),
        ("a.invalid:443", "https://a.invalid", "http://a.invalid"),
        ("https://a.invalid", "https://a.invalid:1", "http://a.invalid:1"),
        ("192.0.2.0/25", "http://192.0.2.9", "http://192.0.2.200"),
        ("2001:db8::/64", "http://[2001:db8::5]", "http://[2001:db8:1::5]"),
        ("[2001:db8::5]:80", "http://[2001:db8::5]", "http://[2001:db8::5]:81"),
        ("[,:,/,a:b,<local>,,192.0.2.1/99,192.0.2.2", "http://192.0.2.2", "http://192.0.2.1"),
        ("*:80", "http://a.invalid", "https://a.invalid"),
    ],
)
def test_no_proxy_exempts_what_it_lists(monkeypatch, entries, exempt, proxied):
    monkeypatch.setenv("ALL_PROXY", "proxy.invalid:3128")
    monkeypatch.setenv("NO_PROXY", entries)
    assert (is_proxied(exempt), is_proxied(proxied)) == (False, True)


@pytest.mark.parametrize(
    "variables",
    [{}, {"NO_PROXY": "localhost,[::1]"}, {"ALL_PROXY": "socks5://127.0.0.1:1"}],
    ids=str,
)
def test_everything_reaches_loopback_directly(
    sketchd, shared_server, proxy, monkeypatch, tmp_path, variables
):
    async def health():
        async with AsyncClient(shared_server.url) as client:
            return await client.health()

    host = Node(tmp_path / "host").start()
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    site = HostClient(Settings(upstream=host.url, site_id="north", token="a-secret-of-some-length"))
    try:
        with Client(host.url) as client:
            client.create("s", kind="count_min")
            with client.buffered("s") as hits:
                hits.insert("a")
            assert client.total("s").estimate == 1
        state = asyncio.run(check_in(site))
        assert [each.name for each in state.sketches] == ["s"]
    finally:
        host.stop()
    assert asyncio.run(health()).status == "ok"
    sketchd("list")
    sketchd(f"backup copy.db --url {shared_server.url}")
    script = ROOT / "scripts" / "healthcheck.py"
    port = {"SKETCHD_PORT": str(shared_server.port)}
    subprocess.run([sys.executable, script], env=os.environ | port, check=True)
    assert proxy.seen == []


async def check_in(host):
    try:
        return await host.check_in(CheckIn(server_id="0" * 16, scope={"names": ["s"]}))
    finally:
        await host.close()


def test_other_hosts_are_reached_through_the_proxy(sketchd, proxy, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "localhost,[::1]")
    monkeypatch.setenv("ALL_PROXY", "ftp://unused.invalid")
    with Client(FAR) as client, pytest.raises(ForbiddenError):
        client.health()
    sketchd(f"backup copy.db --url {FAR}", code=1)
    with pytest.raises(HostError, match="HTTP_PROXY"):
        asyncio.run(check_in(HostClient(Settings(upstream=FAR, site_id="north"))))
    assert proxy.seen == [f"{FAR}/healthz", f"{FAR}/v1/backup", f"{FAR}/v1/sites/north/check-in"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ALL_PROXY", "socks5://me:hidden@127.0.0.1:1"),
        ("all_proxy", "socks4://me:hidden@127.0.0.1:1"),
        ("HTTP_PROXY", "http://me:hidden@proxy.invalid:port"),
        ("http_proxy", "http://proxy.invalid:99999"),
        ("HTTP_PROXY", "http://"),
        ("HTTP_PROXY", "http://[::1"),
    ],
)
def test_a_variable_that_cannot_be_used_is_named_in_one_line(sketchd, monkeypatch, name, value):
    if value.startswith("socks5") and importlib.util.find_spec("socksio"):
        pytest.skip("SOCKS can be used here")
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=name):
        AsyncClient(FAR)
    with pytest.raises(StartupError, match=name):
        HostClient(Settings(upstream=FAR, site_id="north"))
    for command in ("list", "backup copy.db"):
        (line,) = sketchd(f"{command} --url {FAR}", code=2).err.splitlines()
        assert name in line and "hidden" not in line


def test_a_proxy_that_is_down_is_named(sketchd, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HTTP_PROXY", f"127.0.0.1:{deaf.getsockname()[1]}")
        (line,) = sketchd(f"list --url {FAR}", code=4).err.splitlines()
    assert "HTTP_PROXY" in line and "sketchd serve" not in line
