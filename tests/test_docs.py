import ast
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from typer.testing import CliRunner

import mufasa_torch
from mufasa_torch.cli import app
from scripts.figures import DOCS, blocks, run_page

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run_page(page)
    plt.close("all")
    assert namespace.keys() > {"__name__", "__builtins__"}
    match page.name:
        case "README.md":
            assert namespace["campaign"].best()["y"] == pytest.approx(-333.9, abs=2)
            assert (tmp_path / "report.html").exists()
        case "tutorial-botorch.md":
            assert namespace["best"] == pytest.approx(-333.9, abs=5)
        case "tutorial-python.md":
            assert namespace["campaign"].best()["profit"] == pytest.approx(62.4, abs=2)
        case "goals.md":
            chance = namespace["campaign"].predict({"load": [2.0, 3.0]})["chance_above"]
            assert (chance > 0.5).tolist() == [False, True]


def test_the_spreadsheet_tutorial_works_from_its_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = DOCS / "tutorial-spreadsheet.md"
    Path("study.toml").write_text(*blocks(page, "toml"))
    Path("runs.csv").write_text(*blocks(page, "csv"))
    for line in blocks(page, "sh"):
        command, _, table = line.strip().partition(" >> ")
        result = CliRunner().invoke(app, shlex.split(command)[1:])
        assert result.exit_code == 0, result.output
        if table:
            Path(table).write_text(Path(table).read_text() + result.stdout)
    assert len(pd.read_csv("runs.csv")) >= 10
    assert "tunnel" in Path("report.html").read_text(encoding="utf-8")


def test_the_tutorials_loop_is_the_one_that_is_benchmarked():
    module = ast.parse((ROOT / "scripts/benchmarks/support/own_loop.py").read_text())
    _, *statements = module.body[-1].body
    on_the_page = ast.parse(blocks(DOCS / "tutorial-botorch.md", "python")[1]).body
    assert list(map(ast.unparse, on_the_page)) == list(map(ast.unparse, statements))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([\w./-]+)[#)]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    def anchors(file):
        text = re.sub(r"^```.*?^```", "", file.read_text(encoding="utf-8"), flags=re.M | re.S)
        headings = re.findall(r"^#+ (.*)", text, re.M)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    links = re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    assert [
        (file, name) for file, name in links if name not in anchors(page.parent / (file or page))
    ] == []


def test_the_reference_names_every_export():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in mufasa_torch.__all__:
        assert f"`{name}" in reference and getattr(mufasa_torch, name)
