"""What makes two calls of `sample` the same run."""

from typing import Any

from pdmp.inference.request import Request
from pdmp.targets.oracle import Oracle


def identity(request: Request, oracle: Oracle) -> dict[str, Any]:
    settings = request.settings()
    del settings["stop"], settings["engine"]
    return settings | {"seed": request.seed, "x0": oracle.model.start.tolist()}
