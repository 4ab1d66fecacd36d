"""The public names are imported lazily, so three lists of them must agree."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import netmev as nm
from netmev._kernels import _core

ROOT = Path(__file__).parents[1]


def test_type_checkers_see_every_public_name():
    stub = Path(nm.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r" as (\w+)", stub)) == sorted([*nm.__all__, "plots"])
    assert all(getattr(nm, name).__name__ == name for name in nm.__all__)


def test_the_api_reference_is_complete_and_current():
    page = runpy.run_path(str(ROOT / "docs/reference.py"))["page"]()
    assert set(nm.__all__) <= set(re.findall(r"^### (\w+)$", page, re.M))
    assert page == (ROOT / "docs/api.md").read_text(encoding="utf-8"), "run docs/reference.py"


@pytest.mark.skipif(not _core.OPENMP, reason="built without OpenMP")
def test_a_thread_limit_holds_even_before_the_first_use():
    code = (
        "import netmev, threadpoolctl; threadpoolctl.threadpool_limits(5);"
        " from netmev._kernels import _core; print(_core.thread_count())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"5"
