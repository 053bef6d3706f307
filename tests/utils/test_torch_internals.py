import pytest
import torch

import pdmp
from pdmp._utils import torch_internals


def test_a_missing_part_is_named(monkeypatch):
    assert torch_internals.missing_part() is None
    monkeypatch.setitem(torch_internals._FOR_TRACER, "torch._gone.Mode", None)
    with pytest.raises(pdmp.CompilationError, match=r"lacks torch\._gone\.Mode"):
        raise torch_internals.missing_part()
    assert isinstance(torch_internals.unwatched(), torch._C.DisableTorchFunction)


@pytest.mark.parametrize("has_internal", [True, False])
@pytest.mark.parametrize(
    "transform", [torch.func.vmap, pytest.param(torch.func.jacrev, marks=pytest.mark.slow)]
)
def test_transforms_are_noticed_with_or_without_the_internal(transform, has_internal, monkeypatch):
    if not has_internal:
        monkeypatch.setattr(torch_internals, "_interpreter_stack", None)
    assert not torch_internals.is_in_transform()
    assert transform(lambda x: x * torch_internals.is_in_transform())(torch.ones(1)).item() == 1
