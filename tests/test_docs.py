"""The documentation is executable."""

import re

import pytest
from support import ROOT

import kktsolve as kkt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.costly
def test_code_blocks_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for block in blocks(page):
        exec(block, names)
        assert "result" not in names or names["result"].converged
    assert names["result"].converged


@pytest.mark.serial
def test_the_first_example_is_short_and_links_resolve():
    assert len(blocks(PAGES[0])[0].splitlines()) <= 15
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.serial
def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in kkt.__all__:
        assert getattr(kkt, name).__doc__ and f"`{name}" in reference
