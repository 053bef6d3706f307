"""Which of the slow tests CI runs for a commit: `make test-share`."""

import argparse
import hashlib
import re

SHARES = 5  # a commit runs one slow test in this many, which keeps CI within its time
# The starts of the ids of the slow tests that every commit runs.
ALWAYS = (
    "tests/test_docs.py::test_the_code_of_a_page_runs_without_warnings",
    "tests/testing/test_tutorial.py",  # the code of docs/extending.md
    "tests/examples/test_installed.py",
)
_DIGITS = 7  # as in git's short hashes, so that one of those picks the same share


def commit_hash(text):
    if not re.fullmatch(f"[0-9a-f]{{{_DIGITS},}}", text):
        raise argparse.ArgumentTypeError(f"give at least {_DIGITS} digits of a commit's hash; got {text!r}")
    return text[:_DIGITS]


def share_of(commit):
    return int(commit, 16) % SHARES


def is_chosen(test_id, commit):
    # Python's own hash of a string differs between the workers.
    own_share = share_of(hashlib.sha256(test_id.encode()).hexdigest())
    return test_id.startswith(ALWAYS) or own_share == share_of(commit)


def announcement(commit):
    return (
        f"slow tests: share {share_of(commit) + 1} of {SHARES}; repeat with `make test-share COMMIT={commit}`"
    )
