import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import mufasa_torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for example in examples(page):
            exec(compile(example, str(page), "exec"), namespace)
    plt.close("all")
    assert namespace.keys() > {"__name__", "__builtins__"}
    if page.name == "README.md":
        assert namespace["campaign"].best()["y"] == pytest.approx(-333.9, abs=2)
        assert (tmp_path / "report.html").exists()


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
