"""sketchd installed in a project that has an `app` of its own."""

import json
import sys
from pathlib import Path

import pytest

from sketchcore.client import Client
from tests.support.installing import Environment, package, run

THEIR_MODULES = ["main.py", "cli.py", "errors.py", "http/routes.py"]
ON_PATH = {"PYTHONPATH": "."}
START_A_SERVER = """
from pathlib import Path
from sketchd import app_name

app_name.claim()
from app.cli.process import ServerProcess

with ServerProcess(Path("data")) as server:
    print(server.url)
"""
INGEST_ON_THEIR_CLUSTER = """
import subprocess, sys
import distributed

def their_task():
    import app.main
    return app.main.OWNER

def ingest(file):
    command = [sys.executable, "-m", "sketchd", "ingest", "a", file, "--json", "--url", sys.argv[1]]
    subprocess.run([*command, "--scheduler", cluster.scheduler_address], stderr=subprocess.STDOUT)

with distributed.LocalCluster(
    n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
) as cluster, distributed.Client(cluster) as client:
    ingest("keys.txt")
    print("owner:", client.submit(their_task).result(), their_task(), flush=True)
    ingest("keys.txt")
    ingest("bad.txt")
"""


def make_project(folder, has_init, modules=THEIR_MODULES):
    for name in [*modules, *["__init__.py"] * has_init]:
        (folder / "app" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "app" / name).write_text('OWNER = "theirs"\n')
    (folder / "keys.txt").write_text("a\nb\na\n")
    return folder


@pytest.fixture(params=[True, False], ids=["package", "bare folder"])
def project(request, tmp_path):
    return make_project(tmp_path, request.param)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    wheel = package("sketchd", "wheel", folder, {"CC": "false"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SKETCHCORE_KERNEL", "numpy")
        yield Environment(folder / "venv").borrow_dependencies().install(wheel)


def distinct_keys(*command, **options):
    return json.loads(run(*command, "distinct", "keys.txt", "--json", **options))["estimate"]


def test_the_command_of_a_checkout_works(project):
    command = Path(sys.executable).with_name("sketchd")
    assert distinct_keys(command, cwd=project, env=ON_PATH) == 2


@pytest.mark.long
@pytest.mark.parametrize("env", [{}, ON_PATH], ids=["plain", "PYTHONPATH"])
def test_the_command_and_the_module_work(installed, project, env):
    assert distinct_keys(installed.bin / "sketchd", cwd=project, env=env) == 2
    assert distinct_keys(installed.python, "-m", "sketchd", cwd=project, env=env) == 2


@pytest.mark.long
def test_child_servers_start(installed, project):
    printed = installed.run_python("-c", START_A_SERVER, cwd=project, env=ON_PATH)
    assert printed.startswith("http://127.0.0.1:")


@pytest.mark.long
def test_dask_workers_count_and_keep_their_own_app(installed, spawn, tmp_path):
    make_project(tmp_path, has_init=True)
    (tmp_path / "bad.txt").write_bytes(b"abcdefg\n" * 200_000 + b"\xff\n")
    url = spawn("data").url
    with Client(url) as client:
        client.create("a", {"kind": "count_min"})
        script = ("-c", INGEST_ON_THEIR_CLUSTER, url)
        printed = installed.run_python(*script, cwd=tmp_path, env=ON_PATH)
        assert client.export("a").total().estimate == 6, printed
    assert "owner: theirs theirs" in printed
    assert "bad.txt: line 200001" in printed


@pytest.mark.long
@pytest.mark.parametrize("modules", [[], ["page.tsx"], ["helpers.py"]], ids=str)
def test_the_released_ways_in_work_where_the_name_is_free(installed, tmp_path, modules):
    make_project(tmp_path, has_init=False, modules=modules)
    assert distinct_keys(installed.python, "-m", "app", cwd=tmp_path) == 2
    load = "from uvicorn.importer import import_from_string as load; print(load('app.main:app'))"
    assert "app.http.application.Application" in installed.run_python("-c", load, cwd=tmp_path)


@pytest.mark.long
def test_their_modules_stay_theirs(installed, project):
    show = "import app.main, app.http.routes as routes; print(app.main.OWNER, routes.OWNER)"
    assert installed.run_python("-c", show, cwd=project).split() == ["theirs", "theirs"]
    # As an editable install puts it: on the path, but after site-packages.
    late = f"import sys; sys.path.append({str(project)!r}); {show}"
    assert installed.run_python("-c", late).split() == ["theirs", "theirs"]


@pytest.mark.long
def test_python_m_app_works_beside_a_bare_folder_with_our_modules_names(installed, tmp_path):
    make_project(tmp_path, has_init=False)
    assert distinct_keys(installed.python, "-m", "app", cwd=tmp_path) == 2
