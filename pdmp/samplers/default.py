"""The sampler that `pdmp.sample` uses when it is given none."""

from typing import Any

import attrs

from pdmp.samplers.base import Findings, Sampler
from pdmp.samplers.bouncy import Boomerang, Explored, ForwardEventChain
from pdmp.samplers.zigzag import ZigZag
from pdmp.simulator import PDMPSimulator

_CHOICES: dict[str, Sampler] = {
    sampler.name(): sampler for sampler in (ZigZag(), Boomerang(), ForwardEventChain())
}


@attrs.frozen
class DefaultSampler(Explored):
    """Chooses a sampler at the end of warm-up."""

    choice: str = "ZigZag"

    def build(self) -> PDMPSimulator:
        return _CHOICES[self.choice].build()

    def tune(self, findings: Findings) -> dict[str, Any]:
        return {"choice": "ZigZag"}

    def sweep(self, dimension: int) -> float:
        return _CHOICES[self.choice].sweep(dimension)

    def name(self) -> str:
        return self.choice
