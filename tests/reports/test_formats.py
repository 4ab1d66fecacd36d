import csv
import io
import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser

import pandas as pd
import pytest

import netmev as nm
from tests.simulated import choices, result, trips

LABELS = {
    "bus": "<script>alert(1)</script>",
    "car": "$5_a^b$ & 100% #x ~{y}\\input",
    "rail": "Zürich|東京 *b* [l](http://u) `c` --",
    "walk": "two\nlines",
}


@cache
def odd_report():
    """Labels that are markup in one format or another, and a parameter that is a formula."""
    frame = trips().replace({"mode": LABELS})
    return (
        nm.Model(
            "`=1+1` * cost + asc[mode] * (mode != '</pre>```')",
            {"=1+1": None, "asc": nm.Parameter(reference=LABELS["walk"])},
            network=nm.Network.nested({"<i>": [LABELS["bus"], LABELS["rail"]]}),
        )
        .fit(choices(frame))
        .report()
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.parametrize("name", ["deep", "by_mode", "unfinished", "correlated"])
def test_every_format_has_the_summarys_figures(name):
    fit = result(name)
    report = fit.report("robust")
    assert (
        str(report).startswith(fit.summary("robust")) and "cost" in str(report).split("Model\n")[1]
    )
    figures = re.findall(r"\d+\.\d+", fit.summary("robust"))
    for text in (
        report.to_markdown(),
        report.to_latex(),
        report.to_html(),
        fit.report("robust")._repr_html_(),
    ):
        assert re.findall(r"\d+\.\d+", text.split("</style>")[-1])[: len(figures)] == figures
    assert f"{fit.loglikelihood:,.3f}" in fit._repr_html_()


def test_the_csv_is_one_table_with_every_digit(tmp_path):
    fit = result("nested")
    fit.report("robust").save(tmp_path / "fit.CSV")
    lines = (tmp_path / "fit.CSV").read_text().splitlines()
    rows = {(row["table"], row["name"]): row for row in csv.DictReader(lines)}
    for name, error in fit.std_errors("robust").items():
        row = rows["Parameters", name]
        assert (float(row["estimate"]), float(row["std_error"])) == (fit.params[name], error)
    assert float(rows["Statistics", "Final log-likelihood"]["value"]) == fit.loglikelihood
    assert float(rows["Scales", "mu_public"]["1/mu"]) == 1 / fit.params["mu_public"]


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    odd_report().save(tmp_path / "odd.csv")
    assert (tmp_path / "odd.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    names = pd.read_csv(io.StringIO(odd_report().to_csv()))["name"].tolist()
    assert names[0] == "'=1+1" and {f"asc[{x}]" for x in LABELS.values()} <= set(names)


def test_labels_stay_text_in_a_page_that_needs_no_other_file():
    page = Page(odd_report().to_html())
    assert not page.tags & {"script", "i", "link", "a"} and not page.attributes & {"src", "href"}
    assert {f"asc[{x}]".replace("\n", "\\n") for x in LABELS.values()} <= set(page.texts)


def test_labels_stay_text_in_markdown():
    tables, code = odd_report().to_markdown().split("## Model")
    rows = [line for line in tables.splitlines() if line.startswith("| asc")]
    bare = [re.sub(r"\\.", "", row) for row in rows]
    assert len(rows) == 4 and all(row.count("|") == 7 for row in bare)
    assert not set("".join(bare)) & set("<>*[]`$~#^")
    assert f"asc[{LABELS['car']}]" in re.sub(r"\\(.)", r"\1", tables).replace("&amp;", "&")
    assert code.split()[0] == code.split()[-1] == "````"


def test_labels_stay_text_in_latex():
    text = odd_report().to_latex()
    assert r"\$5\_a\textasciicircum{}b\$ \& 100\% \#x" in text and r"\input" not in text
    assert r"\documentclass" not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is absent")
def test_the_latex_compiles(tmp_path):
    odd_report().save(tmp_path / "odd.tex")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "odd.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


def test_a_long_table_may_break_between_pages():
    frame = trips().assign(group=lambda x: x.person % 40)
    report = nm.Model("b[group] * cost", ["b"]).fit(choices(frame)).report()
    assert report.to_latex().count(r"\begin{longtable}") == 1
    assert len(report.tables["Parameters"]) == 40


def test_a_report_is_saved_by_its_extension(tmp_path):
    report = result("logit").report()
    starts = {"txt": "Multi", "md": "# Multi", "tex": "\\docu", "csv": "table", "html": "<!DOC"}
    for suffix, start in starts.items():
        report.save(tmp_path / f"r.{suffix}")
        assert (tmp_path / f"r.{suffix}").read_text().startswith(start)
    with pytest.raises(nm.InputError, match=r"'\.html'.*r\.pdf"):
        report.save(tmp_path / "r.pdf")
    with pytest.raises(nm.InputError, match="Matplotlib figures"):
        report.save(tmp_path / "r.html", figures=["plot.png"])
    with pytest.raises(nm.InputError, match="`kind`"):
        result("logit").report("sandwich")
