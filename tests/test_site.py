"""The checks of the site's build. CI runs the build itself."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def hooks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "manual")
    return importlib.import_module("hooks")


def page(uri):
    return SimpleNamespace(file=SimpleNamespace(src_uri=uri))


def test_links_follow_their_files_into_the_site_and_code_stays(hooks):
    text = (
        "[a](../README.md#limits) [b](../examples/calculix/arm.inp) [c](gone.md) `f[0](guide.md)`"
    )
    assert hooks.on_page_markdown(text, page("guide.md")) == (
        "[a](index.md#limits) [b](listings/calculix.md) [c](gone.md) `f[0](guide.md)`"
    )
    text = "[a](../docs/guide.md) [b](bracket.ipynb)"
    moved = hooks.on_page_markdown(text, page("notebooks/bracket.md"))
    assert moved == "[a](../guide.md) [b](bracket.md)"


def test_what_a_page_would_load_from_the_network_is_reported_and_a_link_is_not(hooks, caplog):
    html = '<a href="https://a.example">a</a><script src="https://b.example/b.js"></script>'
    hooks.on_post_page(html, page("guide.md"))
    assert caplog.messages == ["guide.md would load https://b.example/b.js from the network."]


def test_undocumented_names_are_faults(hooks, monkeypatch):
    reference = hooks.reference
    before, entries, exports = set(reference.faults()), reference.entries(), reference.exports()
    del entries["Command"]
    entries["Campaign"].members.remove("ask")
    monkeypatch.setattr(reference, "entries", lambda: entries)
    monkeypatch.setattr(exports["current_run"].final_target, "docstring", None)
    docstring = exports["fit_outcomes"].docstring
    monkeypatch.setattr(docstring, "value", docstring.value.replace("train_Yvar", "noise"))
    assert set(reference.faults()) - before == {
        "Command must be both exported and in docs/reference.md, or neither.",
        "Campaign.ask is not in docs/reference.md.",
        "mufasa_torch.current_run has no docstring.",
        "The docstring of mufasa_torch.fit_outcomes does not name its argument train_Yvar.",
    }
