"""The examples in the README and docs run, and print what the pages say."""

import doctest
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE_URL = "localhost:8000"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    marks = {page: pytest.mark.long for page in PAGES[1:] if language == "console"}
    return [
        pytest.param(page, id=page.name, marks=marks.get(page, ()))
        for page in PAGES
        if blocks(page, language)
    ]


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize("page", pages_with("console"))
def test_console_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    if "$ redis-cli" in page.read_text() and not shutil.which("redis-cli"):
        pytest.skip("redis-cli is not installed")
    server = spawn("data", "--redis-port", "0")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("SKETCHD_URL", server.url)
    for block in blocks(page, "console"):
        for example in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, _, shown = example.partition("\n")
            command = command.replace(EXAMPLE_URL, f"127.0.0.1:{server.port}")
            command = command.replace("-p 6379", f"-p {server.redis_port}")
            done = subprocess.run(
                command, shell=True, cwd=tmp_path, capture_output=True, text=True, timeout=60
            )
            assert done.returncode == 0, done.stderr
            pattern = ".*".join(re.escape("".join(part.split())) for part in shown.split("..."))
            assert re.fullmatch(pattern, "".join(done.stdout.split())), (command, done.stdout)


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_examples_print_what_is_shown(page, spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(blocks(page, "pycon"))
    if EXAMPLE_URL in text:
        text = text.replace(EXAMPLE_URL, f"127.0.0.1:{spawn('data').port}")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
