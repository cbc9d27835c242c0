"""The joint-distribution test of `segments`, beyond the defaults that the contract test covers."""

import pytest

from cpjax.checks import check
from cpjax.likelihoods import INTENSITIES
from tests.support import COARSE, SEGMENTS, by_tier, exhaustive

pytestmark = pytest.mark.slow


BUILDERS = dict(SEGMENTS.kernels) | {"coarse": COARSE}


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


@pytest.mark.parametrize("kernel", by_tier(BUILDERS, slow=["coarse"]))
def test_awkward_settings_keep_the_joint_law(kernel):
    settings = {"min_length": 0.15, "rate_prior": (0.6, 0.15), "count_prior": "geometric"}
    joint = check("segments", BUILDERS[kernel], larger=False, **settings).joint
    assert joint.p_value > 0.001, joint.worst
    assert joint.num_impossible == 0
    assert joint.movement["num_changes"] > 0.3


@pytest.mark.parametrize(
    "settings",
    [
        {"mean_changes": 9, "rate_prior": (6, 0.5)},
        {"mean_changes": 7, "likelihood": "normal"},
        exhaustive({"mean_changes": 4, "count_prior": "geometric", "min_length": 0.03}),
        exhaustive({"mean_changes": 8, "likelihood": "renewal", "intensity": "constant"}),
        exhaustive({"mean_changes": 8, "likelihood": "hawkes"}),
        exhaustive({"mean_changes": 6, "likelihood": "student_t"}),
        exhaustive({"num_changes": 21, "intensity": "constant"}),
    ],
    ids=str,
)
def test_the_kernel_for_many_changes_passes_the_check(settings):
    result = check("segments", larger=False, max_changes=22, replicates=400, **settings)
    assert result.passed, result
    assert "window" in result.joint.acceptance


@pytest.mark.exhaustive
def test_moves_that_a_fixed_count_rules_out_raise_no_doubt():
    result = check("segments", "published", num_changes=1, intensity="constant")
    assert (result.passed, result.joint.acceptance["birth"]["proposed"]) == (True, 0)
