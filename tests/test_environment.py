"""``scripts/run`` on a mock environment, with tools that end any build at its first step."""

import os
import re
import shutil
import subprocess

import pytest
from support import ROOT

pytestmark = pytest.mark.serial
PINS = dict(re.findall(r"^(\S+)==(\S+)", (ROOT / "scripts/constraints.txt").read_text(), re.MULTILINE))


@pytest.mark.parametrize("changed", [None, "petsc", "petsc4py", "h5py"])
def test_the_environment_is_built_anew_only_after_a_pin_changes(tmp_path, changed):
    environment = tmp_path / f"kktsolve/firedrake-{PINS['firedrake']}"
    for name, version in PINS.items():
        installed = "0.1" if name == changed else version
        (environment / f"lib/python3/site-packages/{name}-{installed}.dist-info").mkdir(parents=True)
    (environment / "stamps").mkdir()
    (environment / "stamps/complete").touch()
    for name, script in ("python3", "exit 1"), ("dpkg-query", "printf installed"):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "XDG_CACHE_HOME": str(tmp_path)}
    words = shutil.which("bash"), ROOT / "scripts/run", "true"
    said = subprocess.run(words, env=variables, capture_output=True, text=True, timeout=60).stderr
    assert ("built anew" in said) == ("installing Python build tools" in said) == bool(changed)
    assert (environment / "lib").exists() == (environment / "stamps/complete").exists() == (not changed)
