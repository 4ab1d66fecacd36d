"""The code in the README and the manual runs, and the README shows its real output."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def test_the_readme_shows_what_its_example_prints(capsys):
    [code], [shown] = (blocks(ROOT / "README.md", language) for language in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out
    ours, theirs = (re.split(r"(\d+\.\d+)", re.sub(r"\d+ iter", "", x)) for x in (printed, shown))
    assert ours[::2] == theirs[::2]
    for one, other in zip(ours[1::2], theirs[1::2], strict=True):  # rounding may fall either way
        assert abs(int(one.replace(".", "")) - int(other.replace(".", ""))) <= 1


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


def test_the_route_example_recovers_its_parameters_and_draws_its_map(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/city_routes.py"))["on_the_city"](tmp_path / "map.png")
    estimate, error = re.search(r"\nb_time +(\S+) +(\S+)", capsys.readouterr().out).groups()
    assert abs(float(estimate) + 3) < 3 * float(error)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
