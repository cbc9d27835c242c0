"""The joint-distribution test of `segments`, beyond the defaults that the contract test covers."""

import pytest

from cpjax.checks import check
from cpjax.kernels import KernelBuilder, gibbs, repeat, sequence
from cpjax.likelihoods import INTENSITIES
from cpjax.partition.local import local_moves
from cpjax.partition.whole import whole_partition
from tests.support import COARSE, SEGMENTS, by_tier, coarse_table, exhaustive

pytestmark = pytest.mark.slow


def local_alone(target, table, _tuning):
    return sequence(repeat(local_moves(target, table), 4), gibbs(target.redraw_rates))


BUILDERS = dict(SEGMENTS.kernels) | {
    "local": KernelBuilder(local_alone, prepare=coarse_table, check_size=(2000, 5, 50)),
    "whole": KernelBuilder(
        lambda target, table, _: whole_partition(target, table),
        prepare=coarse_table,
        check_size=(2000, 5, 50),
    ),
}


@pytest.mark.parametrize(
    ("intensity", "kernel"),
    [
        (exhaustive if kernel == "tuned" else pytest.param)(intensity, kernel)
        for intensity in INTENSITIES
        for kernel in ("tuned", "coarse", "published")
        if intensity != "power_law" and (intensity, kernel) != ("constant", "published")
    ],
)
def test_each_intensity_passes_the_check(intensity, kernel):
    """The contract test has the power law, and docs/checks.md has the other case left out."""
    builder = COARSE if kernel == "coarse" else kernel
    result = check("segments", builder, larger=False, intensity=intensity)
    assert result.passed, result


@pytest.mark.parametrize("kernel", by_tier(BUILDERS, slow=["local"]))
def test_awkward_settings_keep_the_joint_law(kernel):
    settings = {"min_length": 0.15, "rate_prior": (0.6, 0.15), "count_prior": "geometric"}
    joint = check("segments", BUILDERS[kernel], larger=False, **settings).joint
    assert joint.p_value > 0.001, joint.worst
    assert joint.num_impossible == 0
    assert joint.movement["num_changes"] > 0.3


@pytest.mark.exhaustive
def test_moves_that_a_fixed_count_rules_out_raise_no_doubt():
    result = check("segments", "published", num_changes=1, intensity="constant")
    assert (result.passed, result.joint.acceptance["birth"]["proposed"]) == (True, 0)
