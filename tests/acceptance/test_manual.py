"""The commands of the README and the how-tos give the answers that are shown."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.harness.processes import Server, environment

HOW_TO = ROOT / "docs" / "how-to"
PAGES = [
    ROOT / "README.md",
    *sorted(set(HOW_TO.glob("*.md")) - {HOW_TO / "README.md", HOW_TO / "notebook.md"}),
]
SHORTHAND = re.search(r"^api\(\).*", (HOW_TO / "README.md").read_text(), re.MULTILINE)[0]
DRAWN_AT_RANDOM = ("arm", "shadow_arm", "probability", "mode")


def holds(answer, shown):
    if isinstance(shown, dict):
        return all(
            key in answer and (key in DRAWN_AT_RANDOM or holds(answer[key], shown[key])) for key in shown
        )
    if isinstance(shown, list):
        return len(answer) == len(shown) and all(map(holds, answer, shown))
    return answer == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_commands(page, tmp_path, stack, request):
    flags = shlex.split(re.search(r"gmcp serve (.*)", (ROOT / "Makefile").read_text())[1])
    server = stack.enter_context(Server(*flags, cwd=tmp_path))
    server.await_line("Ready at http://127.0.0.1")
    server.call("POST", "/decide", {"covariates": {}})
    env = environment({"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"})
    blocks = re.findall(r"```(console|sh|python)\n(.*?)```", page.read_text(), re.DOTALL)
    assert "console" in dict(blocks)
    for kind, block in blocks:
        if kind == "python" and "LocalClient" in block:
            program = [sys.executable, "-c", block.replace("http://127.0.0.1:8000", server.url)]
            subprocess.run(program, cwd=tmp_path, env=env, check=True)
        if kind == "python" and "duckdb" in block:
            (tmp_path / "load.py").write_text(block)
        if "export GMCP_DATABASE_URL" in block:
            env |= request.getfixturevalue("production_env")
        steps = (
            re.findall(r"^\$ (.*\n(?: .*\n)*)((?!\$ ).+)?", block, re.MULTILINE) if kind == "console" else []
        )
        for command, shown in steps:
            script = f"{SHORTHAND}\n{command}".replace("http://127.0.0.1:8000", server.url)
            done = subprocess.run(["sh", "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True)
            assert done.returncode == 0, command + done.stderr
            if shown.startswith("{"):
                assert holds(json.loads(done.stdout), json.loads(shown)), command + done.stdout
            else:
                assert shown in done.stdout and '"error"' not in done.stdout, command + done.stdout


def test_the_notebooks_cells():
    names = {}
    for cell in re.findall(r"```python\n(.*?)```", (HOW_TO / "notebook.md").read_text(), re.DOTALL):
        exec(cell, names)
    assert "where is_new = 1" in names["report"]._repr_html_()


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles], page
