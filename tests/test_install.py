"""The distributions as users get them: built from the checkout and installed elsewhere."""

import os
import subprocess
import tomllib

import httpx
import pytest

import sketchcore
from tests.support.checks import eventually
from tests.support.installing import FOLDERS, ROOT, Environment, package, run

NO_COMPILER = {"CC": "false"}
COUNT_THROUGH_CLIENT = """
import sys, sketchcore
from sketchcore.client import Client

with Client(sys.argv[1]) as client:
    client.create("a", {"kind": "count_min"})
    client.insert("a", ["x", "y", "x"])
    print(client.export("a").total().estimate, sketchcore.kernel_name(), sketchcore.__file__)
"""


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.delenv("SKETCHCORE_KERNEL", raising=False)
    return Environment(tmp_path / "venv").borrow_dependencies()


def require_kernel():
    if sketchcore.kernel_name() == "numpy":
        pytest.skip("the C kernel is not built here")


def files_of_the_page(root):
    web = root / "app/web"
    found = (path.relative_to(web) for path in web.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts}


@pytest.mark.long
@pytest.mark.parametrize("form", ["wheel", "sdist", "git", "no compiler"])
def test_an_installed_package_serves_and_runs_the_demo(environment, tmp_path, form):
    if form == "no compiler":
        environment.install(package("sketchd", "sdist", tmp_path), NO_COMPILER)
    else:
        require_kernel()
        environment.install(package("sketchd", form, tmp_path))
    assert files_of_the_page(environment.site) == files_of_the_page(ROOT)

    log = tmp_path / "log"
    command = [environment.bin / "sketchd", "serve", "--port", "0"]
    with log.open("w") as output:
        server = subprocess.Popen(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}, stderr=output
        )
    try:
        eventually(lambda: "listening on" in log.read_text() or server.poll() is not None, 120)
        assert server.poll() is None, log.read_text()
        url = log.read_text().partition("listening on ")[2].split()[0]
        kernel = httpx.get(f"{url}/healthz").json()["kernel"]
        assert kernel == ("numpy" if form == "no compiler" else "native")
        for extension in ("sketchcore.kernels._native", "app.kernels._native"):
            assert (f"{extension} is not built" in log.read_text()) == (form == "no compiler")
        for page in ("", "assets/main.js", "assets/charts/charts.css", "docs"):
            httpx.get(f"{url}/{page}").raise_for_status()
        httpx.put(f"{url}/v1/sketches/a", json={"kind": "count_min"}).raise_for_status()
        assert httpx.post(f"{url}/v1/sketches/a/insert", content="x\ny").json() == {"applied": 2}
    finally:
        server.kill()
        server.wait()

    if form in ("wheel", "git"):
        assert "byte for byte" in run(environment.bin / "sketchd", "demo", cwd=tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("form", ["wheel", "sdist", "git"])
def test_the_light_distribution_is_the_library_and_client_alone(environment, spawn, tmp_path, form):
    require_kernel()
    environment.install(package("sketchcore", form, tmp_path))
    installed = {entry.name for entry in environment.site.iterdir()} - {"borrowed.pth"}
    assert installed == {"sketchcore", f"sketchcore-{sketchcore.__version__}.dist-info"}
    assert not list(environment.bin.glob("sketch*"))
    assert (environment.site / "sketchcore/py.typed").exists()
    printed = environment.run_python("-c", COUNT_THROUGH_CLIENT, spawn("data").url)
    assert printed.split() == ["3", "native", str(environment.site / "sketchcore/__init__.py")]


def test_the_light_distribution_asks_for_nothing_that_the_full_one_does_not():
    full, light = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text()) for folder in FOLDERS.values()
    )
    assert light["build-system"] == full["build-system"]
    full, light = full["project"], light["project"]
    assert light["requires-python"] == full["requires-python"]
    assert set(light["dependencies"]) < set(full["dependencies"])
    for extra, needs in light["optional-dependencies"].items():
        assert needs == full["optional-dependencies"][extra]


@pytest.mark.long
def test_both_distributions_in_one_environment_work_or_say_what_to_do(environment, tmp_path):
    full, light = (package(name, "wheel", tmp_path, NO_COMPILER) for name in FOLDERS)
    command = (environment.bin / "sketchd", "--version")
    environment.install(full).install(light)
    assert sketchcore.__version__ in run(*command)

    record = next(environment.site.glob("sketchcore-*.dist-info"))
    other = record.rename(record.with_name("sketchcore-99.0.dist-info"))
    assert "sketchcore 99.0" in run(*command, code=1)
    other.rename(record)

    environment.pip("uninstall", "--yes", "sketchcore")
    (line,) = run(*command, code=1).splitlines()
    assert "pip uninstall sketchd sketchcore" in line
    environment.pip("uninstall", "--yes", "sketchd", "sketchcore")
    environment.install(full)
    assert sketchcore.__version__ in run(*command)
