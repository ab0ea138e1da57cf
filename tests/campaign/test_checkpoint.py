"""Saves that would lose results, and saves that fail."""

import errno
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mufasa_torch import Campaign
from mufasa_torch.campaign.ledger import Ledger


def told(*responses):
    campaign = Campaign({"x": (0, 1)}, {"hf": 10}, "hf")
    campaign.tell([{"x": 0.5, "source": "hf", "y": y} for y in responses])
    return campaign


@pytest.fixture
def path(tmp_path):
    return tmp_path / "c.json"


@pytest.fixture
def refusals(monkeypatch):
    """A list: a rename is refused for each item put into it."""
    replace, left = os.replace, []

    def busy(source, target):
        if left:
            left.pop()
            raise PermissionError(errno.EACCES, "The file is in use", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    return left


def test_each_file_with_results_that_would_be_lost_is_kept(path):
    told(1, 1, 2).save(path)
    with pytest.warns(UserWarning, match=r"held 1 result that .*c\.kept-1\.json") as seen:
        told(1, 2, 3).save(path)
    with pytest.warns(UserWarning, match=r"held 3 results that .*c\.kept-2\.json"):
        told(4).save(path)
    told(4, 5).save(path)
    assert seen[0].filename == __file__
    files = {p.name: Campaign.load(p).observations["y"].tolist() for p in path.parent.iterdir()}
    assert files == {"c.json": [4, 5], "c.kept-1.json": [1, 1, 2], "c.kept-2.json": [1, 2, 3]}


def test_a_campaign_that_cannot_be_read_is_kept_and_any_other_file_is_not(path):
    path.write_text("notes")
    told(1).save(path)
    damaged = path.read_bytes()[:-30]
    path.write_bytes(damaged)
    with pytest.warns(UserWarning, match="could not be read"):
        told(1).save(path)
    assert path.with_name("c.kept-1.json").read_bytes() == damaged


def test_a_run_outlasts_a_file_that_is_busy_for_a_moment(path, queued, refusals):
    def source(x):
        refusals.extend(range(3))
        return x

    queued(0.1, 0.2).run({"hf": source}, 20, checkpoint=path, progress=False)
    assert Campaign.load(path).observations["y"].tolist() == [0.1, 0.2]


def test_a_save_that_fails_for_good_says_what_is_only_in_memory(
    path, queued, refusals, monkeypatch
):
    campaign, together = queued(0.1, 0.2, 0.3, 0.4), threading.Barrier(2)

    def source(x):
        together.wait(60)
        refusals.extend(range(99))
        return x

    monkeypatch.setattr("mufasa_torch.utils.atomic.RETRY_PAUSES", (0, 0))
    campaign.tell({"x": 0.9, "source": "hf", "y": 0.9})
    message = r"Cannot save \S*c\.json: The file is in use\. .* 2 results only in memory"
    with ThreadPoolExecutor(2) as executor, pytest.raises(PermissionError, match=message):
        campaign.run({"hf": source}, 40, checkpoint=path, executor=executor, progress=False)
    assert sorted(campaign.observations["y"]) == [0.1, 0.2, 0.9]
    refusals.clear()
    assert campaign.run({"hf": lambda x: x}, 20, checkpoint=path)["y"].tolist() == [0.3, 0.4]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_checkpoint_is_still_locked(code, path, queued, launch, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    def rival(x):
        with pytest.raises(BlockingIOError, match=r"is locked.*delete .*holder"):
            queued(0.3).save(path)
        return x

    monkeypatch.setattr("fcntl.flock", flock)
    launch(lambda: queued(0.1).run({"hf": lambda x: os._exit(0)}, 10, checkpoint=path)).join()
    campaign = Campaign.load(path)
    assert campaign.run({"hf": rival}, 10, checkpoint=path)["y"].tolist() == [0.1]
    campaign.save(path)


def test_a_result_is_on_disk_with_its_name_before_the_campaign_hears_of_it(
    path, queued, monkeypatch
):
    synced, fsync = set(), os.fsync
    campaign, finish = queued(0.1), Ledger.finish

    def checked_finish(ledger, run, outcome):
        (end,) = path.parent.glob("c.runs/0001/*/end")
        assert {each.stat().st_ino for each in (end, *end.parents[:4])} <= synced
        finish(ledger, run, outcome)

    monkeypatch.setattr(os, "fsync", lambda file: (synced.add(os.fstat(file).st_ino), fsync(file)))
    monkeypatch.setattr(Ledger, "finish", checked_finish)
    assert len(campaign.run({"hf": lambda x: x}, 10, checkpoint=path)) == 1


def test_the_receipts_of_an_earlier_release_are_collected(path, queued):
    queued(0.1, 0.2, 0.3).save(path)
    saved, receipts = json.loads(path.read_text()), path.with_name("c.json.running")
    receipts.mkdir()
    lines = ['{"outcome": [7.0, null]}', '{"outcome": [NaN, "no mesh"]}', '{"outc']
    for run, letter, line in zip(saved["runs"], "abc", lines, strict=True):
        del run["id"]
        run |= {"attempts": 1, "ticket": letter * 32}
        (receipts / run["ticket"]).write_text(f'\n{{"pid": 1}}\n{line}')
    path.write_text(json.dumps(saved | {"version": 2}))
    with pytest.raises(FileExistsError, match="holds 2 results"):
        queued(0.1).run({"hf": lambda x: x}, 10, checkpoint=path)
    campaign = Campaign.load(path)
    campaign.run({"hf": lambda x: x}, 10, checkpoint=path)
    told = Campaign.load(path).observations
    assert told["y"].astype(object).fillna(told["failure_reason"]).tolist() == [7.0, "no mesh", 0.3]
    assert not receipts.exists()


def test_a_function_may_save_the_campaign_and_change_the_directory(tmp_path, queued, monkeypatch):
    campaign = queued(0.1, 0.2)

    def source(x):
        campaign.save(tmp_path / "c.json")
        Path("case").mkdir()
        os.chdir("case")
        return x

    monkeypatch.chdir(tmp_path)
    campaign.run({"hf": source}, 20, checkpoint="c.json", progress=False)
    assert Campaign.load(tmp_path / "c.json").observations["y"].tolist() == [0.1, 0.2]
