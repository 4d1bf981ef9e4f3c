import json
from types import SimpleNamespace

import pytest

from app.cli import main
from app.cli.process import ServerProcess


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("cli") / "data") as server:
        yield server


@pytest.fixture
def sketchd(shared_server, tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty directory, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SKETCHD_URL", shared_server.url)

    def run(command, code=0):
        with pytest.raises(SystemExit) as ended:
            main(command.split())
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return json.loads(out) if "--json" in command else SimpleNamespace(out=out, err=err)

    return run
