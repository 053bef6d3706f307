import argparse
import collections
import types

import pytest

from docs.pages import ROOT
from tests import conftest, shares

COMMITS = [f"{number:07x}" for number in range(shares.SHARES)]


class Item:
    def __init__(self, nodeid, is_slow):
        self.nodeid = nodeid
        self.get_closest_marker = {"slow": is_slow}.get


def kept(items, commit):
    hook = types.SimpleNamespace(pytest_deselected=lambda items: None)
    items = list(items)
    conftest.pytest_collection_modifyitems(
        types.SimpleNamespace(getoption=lambda _: commit, hook=hook), items
    )
    return items


def test_the_shares_partition_the_slow_tests_evenly():
    slow = [Item(f"tests/test_it.py::test_it[{case}]", True) for case in range(400 * shares.SHARES)]
    parts = [kept(slow, commit) for commit in COMMITS]
    assert collections.Counter(item for part in parts for item in part) == collections.Counter(slow)
    assert all(abs(len(part) - 400) < 4 * 400**0.5 for part in parts)
    assert kept(slow, None) == slow


def test_every_share_has_the_pages_the_installing_and_the_quick_tests():
    items = [Item(f"{start}[case]", True) for start in shares.ALWAYS] + [
        Item("tests/test_it.py::quick", False)
    ]
    assert all(kept(items, commit) == items for commit in COMMITS)


@pytest.mark.parametrize("start", shares.ALWAYS)
def test_what_always_runs_exists(start):
    file, _, name = start.partition("::")
    assert f"def {name}" in (ROOT / file).read_text()


def test_the_printed_hash_repeats_the_choice():
    commit = shares.commit_hash("1d29fa2" + "b" * 33)
    assert shares.commit_hash(shares.announcement(commit).split("COMMIT=")[1].rstrip("`")) == commit
    for text in ("", "HEAD", "1d2"):
        with pytest.raises(argparse.ArgumentTypeError, match="commit's hash"):
            shares.commit_hash(text)
