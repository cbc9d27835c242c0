"""A likelihood and a kind of data from outside the package."""

import ast
import importlib
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import cpjax
from cpjax import Fit, InputError, Measurements
from cpjax.checks import check
from cpjax.cli import main
from cpjax.priors import NormalPrior
from cpjax.prototypes import load_reference
from cpjax.settings import Setting, positive
from tests.support import ROOT, run_python

pytestmark = pytest.mark.usefixtures("plain_models")

WEIBULL = load_reference(f"{ROOT}/examples/weibull.py:weibull")
HOURS = Measurements([2.0, 3.5, 1.2, 4.0, 0.7, 2.2])
UNIT = NormalPrior(0.0, 1.0)

OWN_DATA = """
import jax
import jax.numpy as jnp
import numpy as np

from cpjax import SegmentLikelihood
from cpjax.data import Data
from cpjax.partition import Conditional
from cpjax.priors import NormalPrior
from cpjax.settings import Setting, positive


class Pairs(Data):
    kind = "pairs"

    def __init__(self, gauges):
        self.gauges, self.end = np.asarray(gauges, float), float(len(gauges))

    def __str__(self):
        return f"{len(self.gauges)} pairs of gauges"

    def arrays(self):
        return {"times": np.arange(self.end) + 0.5, "gauges": self.gauges}

    @classmethod
    def from_arrays(cls, arrays, description):
        return cls(arrays["gauges"])


def log_likelihood(params, segment):
    sums, squares = segment.totals
    level, count = params["level"], 2 * segment.size
    return -(squares - 2 * level * sums.sum() + count * (level**2 + jnp.log(2 * jnp.pi))) / 2


def conditional(priors, params, segment, weight):
    variance = 1 / (priors["level"].sd ** -2 + weight * 2 * segment.size)
    posterior = NormalPrior(variance * weight * segment.totals[0].sum(), jnp.sqrt(variance))
    joint = priors["level"].logdensity(0.0) + weight * log_likelihood({"level": 0.0}, segment)
    return Conditional(
        joint - posterior.logdensity(0.0), lambda key: {"level": posterior.sample(key)}
    )


paired = SegmentLikelihood(
    "paired",
    prior=lambda data, settings: {"level": NormalPrior(0.0, settings["spread"])},
    statistics=lambda pair: (pair["gauges"], jnp.sum(pair["gauges"] ** 2)),
    log_likelihood=log_likelihood,
    conjugate=["level"],
    conditional=conditional,
    simulate=lambda key, params, pair: {"gauges": params["level"] + jax.random.normal(key, (2,))},
    settings={"spread": Setting(positive, "The prior spread of the level", default=3.0)},
    data_kinds=["pairs"],
    example=Pairs(np.zeros((8, 2))),
)
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "pairs.py").write_text(OWN_DATA)
    return f"{tmp_path}/pairs.py"


@pytest.mark.slow
def test_a_users_data_and_likelihood_pass_the_check_and_survive_their_file(own, tmp_path, capsys):
    likelihood, path = f"{own}:paired", tmp_path / "fit.nc"
    assert check("segments", likelihood=likelihood, spread=1, replicates=400).passed
    gauges = np.random.default_rng(0).normal(np.repeat([0, 3], 10)[:, None], 1, (20, 2))
    data = load_reference(f"{own}:Pairs")(gauges)
    fit = cpjax.fit("segments", data, likelihood=likelihood, spread=2, draws=300)
    assert (fit.settings["spread"], fit.to_dict()["change_times"][0]["q50"]) == (2, 10)
    fit.save(path)
    loaded = Fit.load(path)
    assert (type(loaded.data), str(loaded)) == (type(data), str(fit))
    np.testing.assert_array_equal(loaded.data.gauges, gauges)
    with pytest.raises(InputError, match=r"'paired' is not a built-in likelihood.*--likelihood"):
        loaded.extend(1)
    assert main(["extend", str(path), "--draws", "5", "--likelihood", likelihood]) == 0

    # A process that has never seen the class can still read the fit and store it again.
    code = f"""
import cpjax
fit = cpjax.Fit.load({str(path)!r})
fit.save({str(path)!r})
print(fit.data, fit.num_draws, fit.data.arrays()["gauges"].shape)
print(type(cpjax.Fit.load({str(path)!r}, likelihood={likelihood!r}).data).__name__)
"""
    assert run_python(code).splitlines() == ["20 pairs of gauges 305 (20, 2)", "Pairs"]


@pytest.mark.parametrize("field", ["try_sample", "log_envelope"])
def test_half_of_a_rejection_sampler_is_refused(own, field):
    paired, data = load_reference(f"{own}:paired"), load_reference(f"{own}:Pairs")(np.ones((4, 2)))
    half = replace(
        paired, conditional=lambda *given: paired.conditional(*given)._replace(**{field: 0})
    )
    with pytest.raises(InputError, match="both try_sample and log_envelope"):
        cpjax.fit("segments", data, likelihood=half)


def test_a_likelihoods_name_in_a_file_never_leads_to_code(coal_fit, tmp_path):
    (tmp_path / "trap.py").write_text("raise SystemExit")
    settings = coal_fit.settings | {"likelihood": f"{tmp_path}/trap.py:x"}
    replace(coal_fit, settings=settings).save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="not a built-in likelihood"):
        Fit.load(tmp_path / "fit.nc").forecast()


def test_quadrature_refuses_three_parameters():
    three = replace(WEIBULL, prior=lambda *both: WEIBULL.prior(*both) | {"spare": UNIT})
    with pytest.raises(InputError, match=r"up to 2 parameters in a segment.*has 3.*Laplace"):
        cpjax.quadrature("segments", HOURS, likelihood=three)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"log_density": None}, "give log_density, or log_likelihood"),
        ({"simulate": None}, "give one of simulate and simulate_series"),
        ({"conjugate": ["scale"]}, "give conjugate and conditional together"),
        ({"statistics": len}, "need a log_likelihood"),
        ({"data_kinds": "counts"}, "lists of names"),
        ({"settings": {"width": positive}}, "must be a cpjax.settings.Setting"),
        ({"settings": {"seed": Setting(positive, "")}}, "cannot call a setting 'seed'"),
        ({"prior": lambda *_: [UNIT]}, "priors as a dict"),
        ({"prior": lambda *_: {"scale": 1.0}}, "needs a prior from cpjax.priors for 'scale'"),
        ({"prior": lambda *_: {"scale": NormalPrior(np.nan, 1)}}, "a prior that is not finite"),
        ({"prior": lambda *_: {"num_changes": UNIT}}, "cannot call a parameter 'num_changes'"),
        ({"shared_prior": lambda *_: {"shape": UNIT}}, "cannot call a parameter 'shape'"),
        ({"level": "mean"}, "Unknown parameter of a segment in 'weibull': 'mean'"),
        ({"log_density": lambda *_: jnp.zeros(2)}, r"one number.*shape \(2,\)"),
    ],
)
def test_a_malformed_likelihood_is_refused_by_its_fault(fields, message):
    with pytest.raises(InputError, match=message):
        cpjax.fit("segments", HOURS, likelihood=replace(WEIBULL, **fields))


def test_an_observation_that_the_likelihood_rules_out_is_named():
    with pytest.raises(InputError, match=r"Observation 2 \(time 20, value -1\).*'weibull'"):
        cpjax.fit("segments", Measurements([2, -1, 3], [10, 20, 30]), likelihood=WEIBULL)


@pytest.mark.parametrize("file", ["binomial.py", "measurements.py"])
def test_the_further_likelihoods_import_only_public_names(file):
    for node in ast.walk(ast.parse((ROOT / "cpjax/partition/likelihoods" / file).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cpjax"):
            public = importlib.import_module(node.module.removesuffix(".errors")).__all__
            assert node.module in (
                "cpjax.data",
                "cpjax.errors",
                "cpjax.partition",
                "cpjax.priors",
                "cpjax.settings",
            )
            assert {name.name for name in node.names} <= set(public)
