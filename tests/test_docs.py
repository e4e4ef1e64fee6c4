"""The documentation is executable."""

import doctest
import inspect
import re

import firedrake
import numpy as np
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


# Users build these, or call them. They only receive the other public names.
CALLED = [
    name for name in kkt.__all__ if name not in ("Result", "Trajectory") and not name.endswith(("Error", "Warning"))
]


@pytest.mark.serial
@pytest.mark.parametrize("name", CALLED)
def test_a_public_function_documents_its_arguments_with_an_example_that_runs(name, folder, monkeypatch):
    text = inspect.getdoc(getattr(kkt, name))
    section = text.split("Parameters\n----------\n")[1].split("\n\n")[0]
    documented = {word for line in section.splitlines() if not line.startswith(" ") for word in line.split(", ")}
    assert documented == set(inspect.signature(getattr(kkt, name)).parameters)
    monkeypatch.chdir(folder)
    example = doctest.DocTestParser().get_doctest(text, {**vars(firedrake), "kkt": kkt, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
