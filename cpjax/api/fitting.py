"""The entry points that take a model and data: `fit`, `quadrature` and `evidence`."""

from typing import Any

import jax

from cpjax.api.request import FitRequest
from cpjax.api.result import Fit
from cpjax.data import Data
from cpjax.files import PathLike
from cpjax.models import Evidence, Model, get_model
from cpjax.models.base import Analysis
from cpjax.partition import Quadrature
from cpjax.sampling.evidence import find_evidence, monte_carlo_evidence
from cpjax.sampling.own_code import checked_target
from cpjax.sampling.smc import TARGET_ERROR
from cpjax.sampling.specification import KernelChoice, settings_to_fit
from cpjax.settings import one_of, positive, random_seed


def fit(
    model: str | Analysis,
    data: Data,
    *,
    prior: str = "default",
    kernel: KernelChoice = None,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    superchains: int | None = None,
    sample_stats: bool = False,
    **settings: Any,
) -> Fit:
    """Fit a model to data, by MCMC or, if the model needs no sampling, by direct computation.

    The chains start from dispersed positions, adapt their tuning during warm-up, and then draw with
    the tuning frozen. They run in parallel on all the CPU cores or accelerators available, in
    float64. Under the default kernel and lengths, a run that has not converged is tried again, up
    to 32 times as long. One that still has not raises no error: look at `Fit.converged` and
    `Fit.warnings`, or print the fit.

    Under the default prior and kernel, ``"segments"`` chooses its likelihood, trend and cycles from
    the data, unless the `settings` name them.

    Parameters
    ----------
    model
        The name of a built-in model, such as ``"segments"``, a model object, or ``"file.py:name"``
        for one in a file of your own.
    data
        The observations, of a kind that the model accepts. `load` and `read` return such data.
    prior
        The set of default settings. ``"default"`` takes its time scale from the data, so the
        results do not depend on the unit of time. ``"published"`` is the prior of the model's
        paper, in the data's own unit, or fixed values of cpjax's own where the paper gave none. Any
        of the `settings` overrides either.
    kernel
        The sampler: the name of one of the model's kernels, such as ``"tuned"`` or ``"published"``,
        a `cpjax.kernels.KernelBuilder`, or ``"file.py:name"`` for one. None means the model's first
        kernel.
    seed
        The random seed. It fixes every draw, whatever the number of CPU cores.
    chains
        The number of chains. None means the kernel's default, which is multiplied by up to 32 on an
        accelerator.
    draws
        The number of draws to store from each chain. None means the kernel's default.
    warmup
        The number of steps that each chain takes before sampling begins. None means the kernel's
        default.
    thin
        The number of steps per stored draw. None means the kernel's default.
    progress
        Whether to show a progress bar. With None, one appears in a terminal once the run has lasted
        more than a moment.
    checkpoint
        A file in which to save the run about every 20 seconds, and which ends up holding the
        finished fit. If the file exists, the run resumes from it. None saves nothing.
    superchains
        For many short chains, the number of equal groups to divide them into. The chains of a group
        share a starting position, and convergence is judged by nested R-hat, which needs only one
        draw per chain. With None, each chain has its own start.
    sample_stats
        Whether to store with each draw its log density, each move's acceptance rate, and any
        statistics in the kernel's info. The proposals of many steps cannot then be drawn at once,
        which slows some kernels.
    **settings
        The model's settings, such as ``max_changes=5`` for ``"segments"``.

    Returns
    -------
    Fit
        The draws, their diagnostics and the model's summary of them.

    Raises
    ------
    InputError
        If a name or setting is unknown or invalid, the model does not accept this kind of data, the
        draws would take more than 8 GiB, or the checkpoint belongs to another fit.

    Examples
    --------
    The rate of coal-mining disasters most probably changed once.

    >>> import cpjax
    >>> fit = cpjax.fit("segments", cpjax.load("coal"))
    >>> fit.converged
    True
    >>> fit.to_dict()["likeliest_count"]
    1

    References
    ----------
    Vehtari et al. (2021) for R-hat and the effective sample size, and Margossian et al. (2025) for
    nested R-hat.
    """
    sizes = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    sizes |= {"superchains": superchains, "sample_stats": sample_stats or None}
    return FitRequest(model, data, prior, kernel, seed, sizes, checkpoint, settings).run(progress)


def quadrature(
    model: str | Model, data: Data, *, prior: str = "default", **settings: Any
) -> Quadrature:
    r"""Compute the evidence and the posterior of the number of changes, without sampling.

    For data $y$ and $k$ changes,

    $$
    p(y) = \sum_k p(k) p(y \mid k), \qquad p(k \mid y) = \frac{p(k) p(y \mid k)}{p(y)}.
    $$

    Each $p(y \mid k)$ is integrated over the change times by a recursion on a grid, and over each
    segment's parameters in closed form or by quadrature. The difference between a coarse rule and a
    fine one estimates the error.

    Parameters
    ----------
    model
        The model, as for `fit`. Of the built-in models, only ``"segments"`` has a quadrature.
    data
        The observations.
    prior
        The set of default settings, ``"default"`` or ``"published"``, as for `fit`.
    **settings
        The model's settings, which override those of `prior`.

    Returns
    -------
    Quadrature
        The probabilities $p(k \mid y)$, the logs of $p(y)$ and $p(y \mid k)$, and the error.

    Raises
    ------
    InputError
        If the model has no quadrature, or its likelihood does not factorise over the segments or
        has too many parameters to integrate. `evidence` covers those cases.

    Examples
    --------
    The probabilities of no change, one change and two changes:

    >>> import cpjax
    >>> aircraft = cpjax.load("aircraft")
    >>> exact = cpjax.quadrature("segments", aircraft, prior="published", mean_changes=4)
    >>> exact.p_changes[:3].round(2).tolist()
    [0.65, 0.22, 0.09]
    """
    model = get_model(model)
    with jax.enable_x64(True):
        resolved = settings_to_fit(model, data, prior, None, settings)[0]
        return model.quadrature(checked_target(model, data, resolved))


def evidence(
    model: str | Model,
    data: Data,
    *,
    prior: str = "default",
    method: str | None = None,
    kernel: KernelChoice = None,
    seed: int = 0,
    error: float = TARGET_ERROR,
    **settings: Any,
) -> Evidence:
    r"""Estimate a model's log evidence (its log marginal likelihood), with the numerical error.

    For data $y$ and parameters $\theta$, the evidence is

    $$
    p(y) = \int p(y \mid \theta) p(\theta) d\theta.
    $$

    For exact times it is a density in the time unit of the data. It comes from quadrature or
    importance sampling if the model provides either. Otherwise it comes from sequential Monte Carlo
    (SMC), which tempers from the prior to the posterior and is much slower. The error of SMC is
    estimated from independent groups of particles, and so does not reflect a mode that all of them
    miss.

    Parameters
    ----------
    model
        A sampled model, named as for `fit`.
    data
        The observations.
    prior
        The set of default settings, ``"default"`` or ``"published"``, as for `fit`.
    method
        ``"smc"`` to use SMC for any model. None prefers the model's own method.
    kernel
        The kernel that moves the SMC particles, given as for `fit`. It must honour
        ``target.likelihood_weight``. Giving one selects SMC, and None leaves the choice to the
        model.
    seed
        The random seed of SMC.
    error
        The standard error of the log evidence at which SMC stops adding groups of particles. It
        stops at 256 groups in any case, so check the error that is returned.
    **settings
        The model's settings, which override those of `prior`.

    Returns
    -------
    Evidence
        The pair ``(log_evidence, error)``.

    Raises
    ------
    InputError
        If the model is not a sampled one, or SMC is used and the prior is too vague for it, as a
        Gamma prior with a shape below 0.05 is.

    Examples
    --------
    >>> import cpjax
    >>> found = cpjax.evidence("moranda", cpjax.load("ntds"), prior="published")
    >>> round(found.log_evidence), found.error < 0.05
    (-133, True)

    References
    ----------
    Del Moral et al. (2006) for SMC.
    """
    model, seed = get_model(model), random_seed("seed", seed)
    error = positive("error", error)
    if method is not None:
        one_of("smc")("method", method)
    with jax.enable_x64(True):
        resolved = settings_to_fit(model, data, prior, None, settings)[0]
        checked_target(model, data, resolved)
        if method is None and kernel is None:
            return find_evidence(model, data, resolved, seed, error)
        return monte_carlo_evidence(model, data, resolved, kernel, seed, error)
