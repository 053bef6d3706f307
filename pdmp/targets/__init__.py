"""What is sampled: potentials, their supports and their data."""

from pdmp.frontends.torch.supports.constraints import circular, ordered, positive_ordered
from pdmp.targets.tall import DataTarget
from pdmp.targets.target import Target

__all__ = ["DataTarget", "Target", "circular", "ordered", "positive_ordered"]
