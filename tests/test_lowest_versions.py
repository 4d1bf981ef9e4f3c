"""The lowest versions that the pyproject.toml files allow are installed, and work."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tests.support.installing import FOLDERS, ROOT, Environment, copy_source

FULL, LIGHT = (
    tomllib.loads((ROOT / folder / "pyproject.toml").read_text()) for folder in FOLDERS.values()
)
EXTRAS = FULL["project"]["optional-dependencies"]
FOR_USERS = [
    *FULL["project"]["dependencies"],
    *(need for extra in EXTRAS.keys() - {"test", "lint", "bench"} for need in EXTRAS[extra]),
]
PINS = dict(
    line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line
)
TEST_TOOLS = ["hypothesis", "mmh3", "pytest", "trustme"]
# Between them these reach every dependency.
SLICE = [
    "tests/app/http/test_connection.py",
    "tests/app/http/test_lane.py",
    "tests/app/http/routes/test_keys.py",
    "tests/app/http/routes/test_otlp.py::test_a_spans_fields",
    "tests/app/http/routes/test_sketches.py",
    "tests/app/service/sketches/test_windows_over_http.py",
    "tests/app/cli/test_commands.py",
    "tests/app/cli/test_readers.py",
    "tests/app/readers/test_json.py",
    "tests/app/readers/test_typed_files.py",
    "tests/sketchcore/test_dask.py::test_files_are_read_with_the_usual_options_and_deleted_again",
]
USE_EVERY_KIND = """
import sys, sketchcore
from sketchcore.client import Client
from sketchcore.kinds import KINDS

with Client(sys.argv[1]) as client:
    for kind in KINDS:
        sketch = sketchcore.create({"kind": kind})
        client.create(kind, {"kind": kind})
        assert client.export(kind).spec == sketch.spec, kind
    client.insert("count_min", ["x", "y", "x"])
    print(client.export("count_min").total().estimate)
"""


def lowest(needs):
    pinned = []
    for need in map(Requirement, needs):
        (floor,) = (each.version for each in need.specifier if each.operator == ">=")
        need.specifier &= f"=={floor}"
        pinned.append(str(need))
    return pinned


def test_every_dependency_has_a_floor():
    for need in map(Requirement, FOR_USERS):
        assert ">=" in {each.operator for each in need.specifier}, need


def test_uvicorn_is_allowed_no_further_than_the_minor_version_that_is_tested():
    (need,) = (need for need in map(Requirement, FOR_USERS) if need.name == "uvicorn")
    tested = Version(PINS["uvicorn"])
    assert tested in need.specifier
    assert f"{tested.major}.{tested.minor + 1}" not in need.specifier


@pytest.mark.long
def test_the_lowest_versions_work(spawn, tmp_path):
    environment = Environment(tmp_path / "venv")
    install = ("install", "--no-compile", "--only-binary=:all:")

    # First the light distribution, while nothing is there that it does not declare.
    environment.pip(
        *install, *lowest(LIGHT["build-system"]["requires"] + LIGHT["project"]["dependencies"])
    )
    environment.install(copy_source(tmp_path / "source") / FOLDERS["sketchcore"], {"CC": "false"})
    twin = {"SKETCHCORE_KERNEL": "numpy"}
    assert environment.run_python("-c", USE_EVERY_KIND, spawn("data").url, env=twin) == "3\n"
    environment.pip("uninstall", "--yes", "sketchcore")

    environment.pip(*install, *lowest(FOR_USERS), *(f"{name}=={PINS[name]}" for name in TEST_TOOLS))
    options = ("-q", "-m", "not long", "-p", "no:cacheprovider", "--basetemp", tmp_path / "runs")
    environment.run_python(
        "-m", "pytest", *options, *SLICE, cwd=ROOT, env={"PYTHONPATH": str(ROOT)}
    )
