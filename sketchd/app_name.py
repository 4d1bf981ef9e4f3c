"""Settles whose package `app` is: ours in sketchd's own processes, and elsewhere the project's."""

import os
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path

_OURS = Path(__file__).parent.parent.resolve() / "app"


def claim() -> None:
    """Make `app` ours for the rest of this process."""
    if "app" in sys.modules and is_ours():
        return
    for name in [name for name in sys.modules if name.partition(".")[0] == "app"]:
        del sys.modules[name]
    spec = spec_from_file_location("app", _OURS / "__init__.py")
    assert spec
    sys.modules["app"] = module_from_spec(spec)  # not run, as it would step aside


def is_ours() -> bool:
    """Whether `import app` gives our package. It imports nothing."""
    if "app" in sys.modules:
        folders = getattr(sys.modules["app"], "__path__", [])
    else:
        spec = _projects_app() or find_spec("app")
        folders = (spec and spec.submodule_search_locations) or []
    return [Path(folder).resolve() for folder in folders] == [_OURS]


def step_aside() -> None:
    """Called as our `app` is imported: put the project's own in its place, if it has one.

    Python prefers ours to a folder with no __init__.py, and to an editable install.
    """
    spec = _projects_app()
    if spec is None:
        return
    module = sys.modules["app"] = module_from_spec(spec)
    if spec.origin is None:
        sys.meta_path.append(_ModulesTheyLack())
    elif spec.loader:
        spec.loader.exec_module(module)


class _ModulesTheyLack:
    """Keeps `python -m app` and `app.main:app` working beside a folder that has neither."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if name.rpartition(".")[0] != "app":
            return None
        return PathFinder.find_spec(name, [str(_OURS)])


def _projects_app() -> ModuleSpec | None:
    for spec in _other_apps():
        if spec and _is_a_projects(spec):
            return spec
    return None


def _other_apps() -> Iterator[ModuleSpec | None]:
    is_checkout = (_OURS.parent / "setup.py").exists()
    for entry in sys.path:
        if os.path.realpath(entry) != str(_OURS.parent):
            yield _fixed(PathFinder.find_spec("app", [entry]))
        elif is_checkout:
            return  # it is on the path by choice, and outranks what follows
    for finder in sys.meta_path:
        if finder is not PathFinder and hasattr(finder, "find_spec"):
            yield finder.find_spec("app", None)


def _fixed(spec: ModuleSpec | None) -> ModuleSpec | None:
    """A namespace package would look for its folders again whenever sys.path changes."""
    if spec and spec.submodule_search_locations is not None:
        spec.submodule_search_locations = list(spec.submodule_search_locations)
    return spec


def _is_a_projects(spec: ModuleSpec) -> bool:
    """Neither another copy of sketchd, nor a folder with no Python in it, such as a web app's."""
    if spec.submodule_search_locations is None:
        return True
    folder = Path(next(iter(spec.submodule_search_locations)))
    if (folder / "ledger" / "schedule.py").exists():
        return False
    return any(folder.glob("*.py")) or any(folder.glob("*/*.py"))
