import inspect
import itertools
import re
import subprocess
import sys

import pytest

import dnaspde
from dnaspde.cli.commands import commands
from tests.programs import MESHES, ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    """The blocks that can run here. Those that need a cluster, root or minutes are `bash`."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.stem)
def test_the_snippets_run(page, tmp_path):
    (tmp_path / "meshes").symlink_to(MESHES)
    # This stands in for ./run, so that the README's `./run pytest` does not start the suite again.
    (tmp_path / "run").write_text('#!/bin/sh\n[ "$1" = pytest ] || exec "$@"\n')
    (tmp_path / "run").chmod(0o755)
    for language, blocks in itertools.groupby(snippets(page), lambda block: block[0]):
        start = [sys.executable, "-c"] if language == "python" else ["sh", "-ec"]
        done = subprocess.run(
            [*start, "".join(code for _, code in blocks)],
            cwd=tmp_path,
            env=environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_references_are_complete():
    flags = {flag for each in commands.commands.values() for p in each.params for flag in p.opts}
    described = set(re.findall(r"`([\w-]+)", prose(ROOT / "docs/command-line.md")))
    assert flags - described == {"domain", "table_path", "mesh", "output"}  # which are no flags

    names = set(dnaspde.__all__)
    for kind in (dnaspde.MeshField, dnaspde.GridField):
        names |= set(inspect.signature(kind).parameters)
    assert names - set(re.findall(r"`(\w+)", prose(ROOT / "docs/python.md"))) == set()
