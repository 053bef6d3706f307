"""A sampler's traits come from its parts, through any wrapper."""

import math

import attrs
import pytest

import pdmp
from pdmp import Traits
from tests.helpers import normal


@attrs.frozen
class Needy(pdmp.Flip):
    traits = Traits(needs_potential=True)


@attrs.frozen
class Timed(pdmp.WrappedRate):
    def clock(self, memory, state, rng, event):
        return math.inf


@attrs.frozen
class OnlyTimed(Timed):
    traits = Traits(confines=False)


def zig_zag(**parts):
    return attrs.evolve(pdmp.ZigZag().build(), **parts)


@pytest.mark.parametrize(
    ("sampler", "expected"),
    [
        (pdmp.ZigZag(), Traits()),
        (pdmp.StickyZigZag(1.0), Traits(atoms=True)),
        (pdmp.LocalZigZag(), Traits(local=True)),
        (pdmp.SubsampledZigZag(), Traits(random=True)),
        (pdmp.ZigZag(bound=pdmp.ProvedBound()), Traits(proved=True)),
        (pdmp.RandomizedHMC(), Traits(adjusted=True, needs_potential=True, follows_funnels=True)),
    ],
)
def test_the_traits_of_the_librarys_samplers(sampler, expected):
    assert sampler.build().traits == expected


def test_a_wrapper_passes_a_need_on_and_a_black_box_is_refused():
    simulator = zig_zag(kernel=pdmp.WrappedKernel(Needy()))
    assert simulator.traits == Traits(needs_potential=True)
    with pytest.raises(pdmp.CompositionError, match="Needy needs the potential"):
        simulator.run(pdmp.Target.from_gradient(lambda x: x), [0.0], pdmp.Stop(events=5))
    assert simulator.run(normal, [0.0], pdmp.Stop(events=5), engine="python").stats.events == 5


def test_a_users_clock_confines_unless_its_class_says_otherwise():
    assert zig_zag(rate=Timed(pdmp.CanonicalRate())).traits.confines
    assert not zig_zag(rate=OnlyTimed(pdmp.CanonicalRate())).traits.confines


def test_a_trait_that_follows_from_a_method_cannot_just_be_claimed():
    class Boastful(pdmp.Flip):
        traits = Traits(adjusted=True)

    with pytest.raises(pdmp.CompositionError, match=r"Boastful declares Traits\(adjusted=True\)"):
        zig_zag(kernel=Boastful())


def test_a_part_may_use_the_name_for_something_else():
    @attrs.frozen
    class Labelled(pdmp.Flip):
        traits: str = "quick"

    assert zig_zag(kernel=Labelled()).traits == Traits()
