"""The code in the README and the manual runs, and the README shows its real output."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_readme_shows_what_its_example_prints(capsys):
    [code], [shown] = (blocks(ROOT / "README.md", language) for language in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out
    assert re.sub(r"\d+ iterations", "", printed) == re.sub(r"\d+ iterations", "", shown)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_manuals_code_runs_without_an_error_or_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    assert "nm" in names
