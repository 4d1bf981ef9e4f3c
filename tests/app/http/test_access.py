import re
import ssl

import httpx
import pytest
import trustme
from fastapi.testclient import TestClient

import sketchcore
from app.errors import StartupError
from app.http.application import Application
from app.http.operations import Router
from app.http.routing import OPERATIONS
from app.settings import Settings
from app.tokens import Tokens
from tests.support.checks import assert_problem, eventually, sketch_of

HITS = "/v1/sketches/hits"
TOKENS = (
    "r read; w write; rw read,write; c create; cw create,write prefix=team:; "
    "p push:north; q push:south; team admin prefix=team:"
)

# Every route, and the tokens above that may call it on the sketch `hits` and the site `north`.
ANYONE = None
READERS, WRITERS, ADMINS, ANY_TOKEN = (
    {"r", "rw"},
    {"w", "rw"},
    set(),
    {"r", "w", "rw", "c", "cw", "p", "q", "team"},
)
ALLOWED = {
    **dict.fromkeys(["health", "ready", "page", "docs", "asset", "asset_in_folder"], ANYONE),
    **dict.fromkeys(["list_kinds", "plan"], ANY_TOKEN),
    **dict.fromkeys(["query_by_url", "query_by_body", "total", "top", "distinct", "f2"], READERS),
    **dict.fromkeys(["recover", "export", "list_sites", "upstream", "metrics"], READERS),
    **dict.fromkeys(["list_sketches", "compare", "sets"], READERS | {"team"}),
    **dict.fromkeys(["insert", "delete", "merge"], WRITERS),
    **dict.fromkeys(["drop", "reset", "retire", "backup"], ADMINS),
    **dict.fromkeys(["contains_by_url", "contains_by_body", "quantiles", "series"], READERS),
    **{f"merged_{q}": READERS | {"team"} for q in ("total", "top", "distinct", "f2", "recover")},
    **{f"merged_{q}": READERS | {"team"} for q in ("quantiles", "query", "contains", "series")},
    **dict.fromkeys(["sum", "mean", "rank"], READERS),
    **{f"merged_{q}": READERS | {"team"} for q in ("sum", "mean", "rank")},
    **{each.name: READERS | {"team"} for each in OPERATIONS if each.name.startswith("prometheus")},
    "merged_export": READERS | {"team"},
    "list_all_sites": READERS | {"team"},
    "retire_everywhere": {"team"},
    "stream_metrics": READERS,
    "list_streams": READERS | {"team"},
    "create_stream": {"c"},
    "describe_stream": READERS | WRITERS,
    **dict.fromkeys(["post_events", "merge_views", "otlp_logs", "otlp_traces"], WRITERS),
    **dict.fromkeys(["drop_stream", "drop_view", "reset_stream", "patch", "patch_view"], ADMINS),
    "list_positions": READERS | WRITERS,
    **dict.fromkeys(["move_position", "forget_position"], ADMINS),
    "batch": WRITERS | {"cw", "team"},
    "create": {"c"},
    "describe": READERS | WRITERS,
    "push": {"p"},
    "check_in": {"p", "team"},
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def guarded(make_api):
    api = make_api(token="root", tokens=TOKENS)
    for name in ("hits", "team:a"):
        api.put(f"/v1/sketches/{name}", json={"kind": "count_min"}, headers=bearer("root"))
    return api


def test_every_route_admits_exactly_the_tokens_that_it_should(guarded):
    routes = OPERATIONS
    assert {route.name for route in routes} == ALLOWED.keys()
    documented = guarded.get("/openapi.json").json()["paths"]
    assert documented.keys() <= {route.path for route in routes}
    for route in routes:
        method = route.method
        path = route.path.format(
            name="hits", site="north", view="v", label="a", folder="a", file="swagger-ui.css"
        )
        refusals = {
            token: guarded.request(method, path, headers=bearer(token) if token else {}).status_code
            for token in (None, "wrong", *sorted(ANY_TOKEN), "root")
        }
        admitted = {token for token, status in refusals.items() if status not in (401, 403)}
        if ALLOWED[route.name] is ANYONE:
            assert admitted == refusals.keys(), route.name
        else:
            assert admitted == ALLOWED[route.name] | {"root"}, route.name
            assert refusals[None] == refusals["wrong"] == 401


def test_a_route_cannot_be_added_without_a_scope(guarded):
    async def forgetful():
        return "secret"

    router = Router("new")
    with pytest.raises(TypeError, match="needs"):
        router.declare("GET", "/new")(forgetful)
    assert not router.operations
    guarded.app.get("/behind-the-gate")(forgetful)
    refused = guarded.get("/behind-the-gate")
    assert_problem(refused, 401, "unauthorized", "Bearer")
    assert refused.headers["WWW-Authenticate"] == "Bearer"
    assert guarded.get("/behind-the-gate", headers=bearer("r")).json() == "secret"


def test_a_token_may_be_the_password_of_basic_authentication(guarded):
    for user in ("", "grafana"):
        assert guarded.get("/v1/sketches/team:a", auth=(user, "team")).status_code == 200
    assert_problem(guarded.get("/v1/sketches/hits", auth=("root", "team")), 403, "forbidden")
    for refused in (
        guarded.get("/v1/sketches", auth=("root", "")),
        guarded.get("/v1/sketches", headers={"Authorization": "Basic root!"}),
        guarded.get("/v1/sketches", headers={"Authorization": b"Basic \xff"}),
    ):
        assert_problem(refused, 401, "unauthorized")
        assert refused.headers["WWW-Authenticate"] == "Bearer"


def test_the_create_scope_makes_empty_sketches_and_with_write_imports_them(guarded):
    kmv = sketchcore.KMV()
    kmv.insert(["a"])
    for name, data in [("team:b", kmv.to_bytes()), ("team:c", kmv.to_theta())]:
        path = f"/v1/sketches/{name}"
        refused = guarded.put(path, content=data, headers=bearer("c"))
        assert_problem(refused, 403, "forbidden", "write")
        assert guarded.put(path, content=data, headers=bearer("cw")).status_code == 201
    spec = {"kind": "kmv"}
    assert guarded.put("/v1/sketches/new", json=spec, headers=bearer("c")).status_code == 201
    refused = guarded.put("/v1/sketches/other", json=spec, headers=bearer("cw"))
    assert_problem(refused, 403, "forbidden", "team:")


def test_a_prefix_also_covers_lists_sources_and_comparisons(guarded):
    guarded.headers.update(bearer("team"))
    assert [s["name"] for s in guarded.get("/v1/sketches").json()["sketches"]] == ["team:a"]
    assert guarded.post("/v1/sketches/team:a/insert", content="a").is_success
    for refused in (
        guarded.get("/v1/sketches?prefix=h"),
        guarded.post("/v1/sketches/team:a/merge", json={"sources": [{"name": "hits"}]}),
        guarded.post("/v1/compare", json={"left": "team:a", "right": "hits", "measure": "union"}),
    ):
        assert_problem(refused, 403, "forbidden", "team:")
    call = {"server_id": "s", "sketches": [{"name": "other", "spec": {"kind": "kmv"}}]}
    call["scope"] = {"names": ["team:a", "hits"]}
    state = guarded.post("/v1/sites/north/check-in", json=call).json()
    assert ([s["name"] for s in state["sketches"]], list(state["refused"])) == (
        ["team:a"],
        ["other"],
    )


def test_a_write_token_cannot_read_through_a_write(guarded):
    guarded.headers.update(bearer("w"))
    assert_problem(
        guarded.post(f"{HITS}/insert?estimate=true", content="a"), 403, "forbidden", "read"
    )
    assert guarded.post(f"{HITS}/merge", json={"sources": [{"name": "team:a"}]}).status_code == 403
    assert guarded.post(f"{HITS}/merge", content=sketch_of("a").to_bytes()).is_success


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_tokens_file_is_read_as_people_save_it(tmp_path, encoding):
    path = tmp_path / "tokens"
    path.write_bytes("# ours; all\r\n\r\n s3cret\tread, write  prefix=a \r\n".encode(encoding))
    grant = Tokens(Settings(tokens_file=path)).grant_for(b"s3cret")
    assert (grant.scopes, grant.prefix) == ({"read", "write"}, "a")


@pytest.mark.parametrize(
    "text",
    [
        "s3cret",
        "read s3cret",
        "s3cret push",
        "s3cret read s3cret",
        "# s3cret",
        "s3cret read; s3cret admin",
    ],
)
def test_a_bad_token_entry_stops_the_server_without_repeating_it(text):
    with pytest.raises(StartupError, match="SKETCHD_TOKENS") as refusal:
        Tokens(Settings(tokens=text))
    assert "s3cret" not in str(refusal.value)


def test_without_a_token_a_web_page_cannot_reach_the_server(api):
    for origin in ("https://example.com", "null", "http://127.0.0.1:1"):
        refused = api.post(f"{HITS}/insert", content="a", headers={"Origin": origin})
        assert_problem(refused, 403, "forbidden", "origin")
    assert_problem(api.get(HITS, headers={"Host": "example.com"}), 403, "forbidden", "Host")
    assert api.get(f"{HITS}/total").json()["estimate"] == 0
    for host in ("localhost:8000", "[::1]:8000", "127.0.0.1"):
        own = {"Host": host, "Origin": f"http://{host}"}
        assert api.post(f"{HITS}/insert", content="a", headers=own).is_success


def test_a_proxy_that_drops_the_hosts_port_is_told_how_to_keep_it(api):
    headers = {"Host": "localhost", "Origin": "http://localhost:8080"}
    refused = api.post(f"{HITS}/insert", content="a", headers=headers)
    assert_problem(refused, 403, "forbidden", "$http_host")


@pytest.mark.parametrize(("allowed", "status"), [(False, 403), (True, 200)])
def test_under_bare_uvicorn_other_machines_need_the_explicit_setting(tmp_path, allowed, status):
    settings = Settings(
        data_dir=tmp_path, allow_unauthenticated=allowed, allowed_hosts="a, sketchd"
    )
    # No packet is sent: the address only labels a request made in this process.
    with TestClient(Application(settings), client=("192.0.2.1", 1)) as stranger:
        assert stranger.get("/v1/sketches", headers={"Host": "sketchd"}).status_code == status
        assert stranger.get("/healthz").status_code == 200


def test_without_a_token_only_loopback_is_bound(spawn):
    with pytest.raises(StartupError, match="--allow-unauthenticated"):
        spawn("open", "--host", "0.0.0.0")


@pytest.mark.long
def test_a_site_pushes_over_tls_with_its_own_token_and_no_token_is_logged(spawn, tmp_path):
    authority = trustme.CA()
    ca, chain = tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(chain)
    tokens = {"SKETCHD_TOKENS": "s3cret-root admin; s3cret-push push:a"}
    host = spawn("host", "--tls-cert", str(chain), env=tokens)
    trust = ssl.create_default_context(cafile=ca)
    with httpx.Client(base_url=host.url, verify=trust, headers=bearer("s3cret-root")) as http:
        http.put(HITS, json={"kind": "count_min"}).raise_for_status()
        http.get(HITS, headers=bearer("s3cret-wrong"))
        link = ("--upstream", host.url, "--site-id", "a", "--upstream-token", "s3cret-push")
        doubting = spawn("doubting", *link, wait=False).launch()
        site = spawn("site", *link, "--upstream-ca", str(ca))
        eventually(lambda: httpx.post(f"{site.url}{HITS}/insert", content="x").is_success)
        assert site.stop() == 0
        assert http.get(f"{HITS}/total").json()["estimate"] == 1
    eventually(lambda: "CERTIFICATE_VERIFY_FAILED" in doubting.log())
    assert host.url.startswith("https://")
    assert not re.search("s3cret", host.log() + site.log() + doubting.log())
