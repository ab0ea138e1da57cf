import base64
import re
from html import unescape
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from mufasa_torch import Campaign
from mufasa_torch.report import page

INPUT, RIG, CHEAP = "<img src=x> 温度", r"$rig$ \frac{", "_a&b\x07"
NOTE = '"><script>alert(1)</script>{{ 7 * 7 }}'


def verdicts(path):
    return [unescape(text) for text in re.findall('verdict">(.*)</p>', path.read_text("utf-8"))]


def awkward():
    campaign = Campaign({INPUT: (0, 1)}, {RIG: 9, CHEAP: 1}, RIG, response="$y^$")
    x = np.linspace(0, 1, 9)
    sources = [RIG, CHEAP, CHEAP] * 3
    campaign.tell({INPUT: x, "source": sources, "$y^$": np.sin(5 * x), "note": NOTE})
    return campaign


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    campaign = awkward()
    return campaign, campaign.report(tmp_path_factory.mktemp("page") / "report.html")


def test_users_text_stays_text_and_nothing_is_fetched(written):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(written[1].read_text("utf-8"))
    assert {INPUT, RIG, CHEAP, NOTE} <= set(texts)
    assert not {"script", "link", "iframe"} & {tag for tag, _ in tags}
    assert all(each.get("href", "#").startswith("#") for _, each in tags)
    drawn = set()
    for source in (each["src"] for _, each in tags if "src" in each):
        assert source.startswith("data:image/svg+xml;base64,")
        image = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        drawn |= {text.strip("\u200b ") for text in image.itertext()}
    assert {INPUT, RIG, "_a&b", "$y^$"} <= drawn


def test_the_page_opens_with_the_answers(written):
    campaign, path = written
    text = path.read_text("utf-8")
    assert text.index("Which rows look wrong?") < text.index("<img") < text.index("<h2>Runs")
    assert f"in row {campaign.best().name}." in verdicts(path)[0]


def test_a_report_changes_nothing_that_is_asked(written):
    assert written[0].ask(2).equals(awkward().ask(2))


@pytest.mark.parametrize("goal", ["minimize", "fit", {"u": "minimize", "v": "maximize"}])
def test_a_campaign_without_runs_says_what_is_not_known(goal, tmp_path):
    path = Campaign({"x": (0, 1)}, {"rig": 9, "lf": 1}, "rig", goal).report(tmp_path / "r.html")
    assert verdicts(path) == [
        "Not known yet.",
        "Not known yet.",
        "Yes: the target has no result yet.",
        "Too early to tell: lf.",
        "Too early to tell.",
    ]


def test_a_long_table_keeps_the_targets_runs_and_says_what_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_RUNS_LISTED", 3)
    campaign = Campaign({"x": (0, 9)}, {"rig": 9, "lf": 1}, "rig")
    campaign.tell({"x": range(6), "source": ["rig"] + 5 * ["lf"], "y": np.nan})
    text = campaign.report(tmp_path / "r.html", row_labels="ABCDEF").read_text("utf-8")
    assert re.findall(r'class="failed"><th scope="row"><span>(\w)', text) == ["A", "E", "F"]
    assert "Only 3 of the 6 runs" in text and "why its 1 run failed" in text


def test_only_a_web_page_is_replaced(tmp_path):
    campaign = Campaign({"x": (0, 1)}, {"rig": 9}, "rig")
    campaign.save(saved := tmp_path / "campaign.json")
    with pytest.raises(ValueError, match="not a web page"):
        campaign.report(saved)
    Campaign.load(saved)
    with pytest.raises(ValueError, match="is a folder"):
        campaign.report(tmp_path)
    first = campaign.report(tmp_path / "page").read_bytes()
    assert campaign.report(tmp_path / "page").read_bytes() == first


def test_a_notebook_shows_the_runs_the_best_and_the_wild_rows(known):
    text = known._repr_html_()
    assert "39 results and 1 failed, at a cost of 249" in text and "count as failed: 39" in text
    assert f"Best: {known.best()['y']:.6g}" in text and "mathjax_ignore" in text
