import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml
from helpers import ROOT

import filtra_cli.nn
import filtra_cli.optim
from filtra_cli.cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages):
    return re.findall(rf"```({languages})\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


def test_the_examples_of_layers_run():
    examples = blocks("layers.md", "python")
    assert len(examples) == 2
    for _, example in examples:
        exec(example, {})


def test_the_tutorial_runs(filtra):
    """Its training is cut short. The Python page goes on from it, and export.md is run by the tests of exports."""
    names = {}
    for language, block in blocks("tutorial.md", "python|sh") + blocks("python.md", "python"):
        if language == "python":
            exec(block, names)
            continue
        for line in block.splitlines():
            shortened = line.replace("--max-steps 400", "--max-steps 40 --batch-size 4")
            filtra(*shlex.split(shortened)[1:])
    assert names["found"]["count"] > 0
    promised = "sheet.png runs/seeds/objects.png found/objects.csv found/a.tif found/a-overlay.png seeds.onnx"
    assert all(Path(name).stat().st_size for name in promised.split())


@pytest.mark.parametrize(
    "name", ["counts", "every-angle", "kernels", "kmnist-d8-reg", "like-for-like", "nuclei", "quickstart"]
)
def test_the_quoted_scores_are_the_stored_ones(filtra, name):
    """These results stand in tables that benchmarks/results_page.py does not write."""
    page = (ROOT / "docs" / "measurements.md").read_text("utf-8")
    rows = json.loads(filtra("report", str(ROOT / "benchmarks" / "results" / name), "--json").out)
    assert rows
    for row in rows:
        assert f"{row['mean']:.2f}" in page


def test_no_python_example_goes_untested():
    """The last two pages are run by tests/tools/test_export.py and tests/models/test_own_network.py."""
    pages = {page.name for page in PAGES if "```python" in page.read_text("utf-8")}
    assert pages == {"layers.md", "tutorial.md", "python.md", "export.md", "own-network.md"}


@pytest.mark.parametrize("script", ["benchmarks/results_page.py", "docs/reference.py"])
def test_the_generated_parts_are_up_to_date(script):
    done = subprocess.run([sys.executable, ROOT / script, "--check"], capture_output=True)
    assert done.returncode == 0, done.stderr


def test_the_manual_builds_strictly_and_loads_nothing_from_other_hosts(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = {page.name: page.read_text("utf-8") for page in tmp_path.glob("*.html")}
    loaded = re.findall(r"<(?:link|script|img|iframe)\b[^>]*\b(?:src|href)=\"([^\"]*)", "".join(pages.values()))
    assert loaded
    assert [address for address in loaded if "//" in address] == []
    public_names = [*filtra_cli.__all__[1:], *filtra_cli.nn.__all__, *filtra_cli.optim.__all__]
    assert [name for name in public_names if f'.{name}"' not in pages["python.html"]] == []


@pytest.mark.parametrize("contents", ["README.md", "docs/index.md"])
def test_the_tables_of_contents_list_every_page(contents):
    text = (ROOT / contents).read_text("utf-8")
    pages = [page.name for page in PAGES if page.name not in ("README.md", "index.md")]
    assert [name for name in pages if f"{name})" not in text] == []


def test_the_manual_gives_a_command_only_flags_that_it_has():
    commands = typer.main.get_command(app).commands
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    calls = re.findall(rf"filtra ({'|'.join(commands)}) ([^`#\n]*)", text)
    assert calls
    for name, arguments in calls:
        known_flags = {flag for option in commands[name].params for flag in option.opts + option.secondary_opts}
        assert set(re.findall(r"(?<!\S)--[\w-]+", arguments)) <= known_flags, f"{name} {arguments}"


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == filtra_cli.__version__


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target
