import pytest

from cpjax import InputError
from cpjax.models import ANALYSES
from cpjax.priors import BetaPrior, GammaPrior
from cpjax.settings import Context, Setting, flag, positive, when

SCHEMA = {
    "curved": Setting(flag, "", default=False, test=True),
    "width": Setting(positive, "", default=lambda context: context.data, published=1.0),
    "bend": Setting(
        positive, "", default=lambda context: 2 * context["width"], only_with=[when("curved", True)]
    ),
}


@pytest.mark.parametrize(
    ("prior", "given", "is_test", "expected"),
    [
        ("default", {}, False, [False, 5, None]),
        ("published", {"curved": True}, False, [True, 1, 2]),
        ("default", {"width": 3}, True, [True, 3, 6]),
        ("default", {"curved": False}, True, [False, 5, None]),
    ],
)
def test_one_declaration_gives_every_value(prior, given, is_test, expected):
    assert list(Context(SCHEMA, 5, prior, given, is_test=is_test).resolve().values()) == expected


def test_a_setting_that_does_not_apply_is_refused():
    with pytest.raises(InputError, match="bend applies only with curved=true"):
        Context(SCHEMA, 5, "default", {"bend": 1}).resolve()


@pytest.mark.parametrize("model", ANALYSES.values(), ids=ANALYSES)
def test_every_setting_of_a_built_in_model_is_declared_with_its_meaning(model):
    assert all(setting.help for setting in model.schema.values())


def test_a_prior_works_out_its_own_constant():
    assert (GammaPrior(3, 1).log_constant, BetaPrior(1, 2).log_constant) == pytest.approx(
        (-0.693147, 0.693147)
    )
