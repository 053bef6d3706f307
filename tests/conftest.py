import os

import torch
from hypothesis import HealthCheck, settings

from tests import shares

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        metavar="COMMIT",
        type=shares.commit_hash,
        help="of the slow tests, run only those that CI runs for the commit with this hash",
    )


def pytest_report_header(config):
    commit = config.getoption("share")
    return shares.announcement(commit) if commit else []


def pytest_collection_modifyitems(config, items):
    if commit := config.getoption("share"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        left_out = {item for item in slow if not shares.is_chosen(item.nodeid, commit)}
        items[:] = [item for item in items if item not in left_out]
        config.hook.pytest_deselected(items=list(left_out))
