"""--root-path, for proxies that strip the prefix and those that pass it on."""

import pytest
from pydantic import ValidationError

from app.settings import Settings

TOKEN = {"Authorization": "Bearer root"}
PUBLIC = ["/healthz", "/readyz", "/", "/docs", "/openapi.json", "/assets/main.js"]


@pytest.mark.parametrize("prefix", ["/stats", "/a/b", "/v1", "/metrics", "/docs", "/assets", "/re"])
def test_every_route_answers_with_the_prefix_and_without(make_api, prefix):
    api = make_api(root_path=prefix, token="root")
    api.put(f"{prefix}/v1/sketches/s", json={"kind": "count_min"}, headers=TOKEN).raise_for_status()
    for start in (prefix, ""):
        for path in PUBLIC:
            assert api.get(start + path, follow_redirects=False).status_code == 200
        for path in ("/metrics", "/v1/sketches", "/v1/sketches/s/query?item=a"):
            assert api.get(start + path).status_code == 401
            assert api.get(start + path, headers=TOKEN).status_code == 200
        once = TOKEN | {"Idempotency-Key": "once"}
        api.post(f"{start}/v1/sketches/s/insert", content="a", headers=once).raise_for_status()
        assert api.get(f"{start}/v1/sketches/s/insert", headers=TOKEN).headers["allow"] == "POST"
    assert api.get("/v1/sketches/s/total", headers=TOKEN).json()["estimate"] == 1
    assert api.get("/openapi.json").json()["servers"] == [{"url": prefix}]


def test_the_prefix_alone_leads_to_the_page(make_api):
    response = make_api(root_path="/stats", token="root").get("/stats", follow_redirects=False)
    assert (response.status_code, response.headers["location"]) == (307, "/stats/")


def test_without_a_prefix_the_schema_names_no_server(api):
    assert "servers" not in api.get("/openapi.json").json()


@pytest.mark.parametrize(("given", "prefix"), [("/", ""), ("stats", "/stats"), ("/a/b/", "/a/b")])
def test_slashes_at_the_ends_are_optional(given, prefix):
    assert Settings(root_path=given).root_path == prefix


@pytest.mark.parametrize(
    "given", ["http://host/a", "/a b", "/a?b", "/a/../b", "/a//b", "/v1/sketches", "/" + "a" * 255]
)
def test_what_is_no_prefix_is_refused(given):
    with pytest.raises(ValidationError, match="root_path"):
        Settings(root_path=given)
