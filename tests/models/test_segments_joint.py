"""The joint-distribution test of each kernel, and of the tuned kernel's parts on their own."""

import pytest

from cpjax.checks.joint import joint_test
from cpjax.kernels.base import KernelBuilder, stateless
from cpjax.kernels.compose import repeat, sequence
from cpjax.likelihoods import INTENSITIES
from cpjax.models.segments.local import local_moves
from cpjax.models.segments.tuned import make_table, partition_move
from tests.support import SEGMENTS

pytestmark = pytest.mark.usefixtures("float64")


def local_alone(target, table, _tuning):
    rates = stateless(lambda key, position: (target.redraw_rates(key, position), {}))
    return sequence(repeat(local_moves(target, table), 4), rates)


BUILDERS = dict(SEGMENTS.kernels) | {
    "local": KernelBuilder(local_alone, prepare=make_table),
    "whole": KernelBuilder(
        lambda target, table, _: partition_move(target, table), prepare=make_table
    ),
}
AWKWARD = {"min_length": 0.15, "rate_prior": (0.6, 0.15), "count_prior": "geometric"}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("kernel", "settings"),
    [
        *(
            pytest.param(kernel, {"intensity": name}, id=f"{kernel}-{name}", marks=slow)
            for kernel in SEGMENTS.kernels
            for name in INTENSITIES
        ),
        *(pytest.param(kernel, AWKWARD, id=f"{kernel}-awkward", marks=slow) for kernel in BUILDERS),
    ],
)
def test_parameters_and_data_keep_their_joint_law(kernel, settings):
    result = joint_test(SEGMENTS.design(settings), BUILDERS[kernel])
    assert result.p_value > 0.001, result.worst
    assert result.num_impossible == 0
    assert result.movement["num_changes"] > 0.3
