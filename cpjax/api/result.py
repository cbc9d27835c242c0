"""The class `Fit`, which adds analysis, plotting and storage to the record of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from cpjax.analysis.forecast import Forecast, forecast
from cpjax.analysis.predictive import ModelCheck, check_model
from cpjax.data.times import Time
from cpjax.files import PathLike
from cpjax.prototypes import is_reference, load_reference
from cpjax.sampling import arviz, resume, storage
from cpjax.sampling.record import FitRecord
from cpjax.sampling.text import summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset, DataTree


class Fit(FitRecord):
    """A fitted model: the posterior draws, their diagnostics and summary, and how they were made.

    `cpjax.fit` and `Fit.load` return one. Printing it shows the main results, any warnings and a
    table of diagnostics, and a notebook shows its figure too. For a model that is computed without
    sampling, `run`, `posterior`, `dims`, `summary` and `acceptance` are empty.

    Attributes
    ----------
    model
        The name of the model.
    kernel
        The name of the kernel, or of the method if nothing was sampled.
    data
        The observations that were fitted.
    settings
        Every setting of the model as a JSON value, with the defaults filled in.
    run
        The run's ``seed``, ``chains``, ``warmup``, ``draws`` and ``thin``, and the ``tuning`` that
        warm-up ended with.
    posterior
        The draws by name, as NumPy arrays of shape ``(chains, draws, ...)``. A quantity whose
        length varies, such as the change times, is padded with NaN.
    dims
        For each array in `posterior`, the names of its axes after the first two.
    summary
        A dict for each monitored scalar, under a name such as ``"num_changes"`` or ``"shape[0]"``.
        It holds the ``mean`` and ``sd``; the quantiles ``q2.5``, ``q50`` and ``q97.5``; the 95%
        highest-density interval, ``hpd_low`` to ``hpd_high``; the Monte Carlo standard error of the
        mean, ``mcse``; the bulk and tail effective sample sizes, ``ess`` and ``ess_tail``; and
        ``r_hat``.
    acceptance
        For each move, its counts over all chains after warm-up (``proposed``, ``accepted``,
        ``nan``, ``broken`` and ``divergent``), and its acceptance ``rate``, which is None if it was
        never proposed.
    converged
        Whether every R-hat is at most 1.01 and every bulk effective sample size at least 400, in a
        run where something moved. If nothing was sampled, whether the computation was accurate.
    verdict
        A sentence that gives the grounds for `converged`, and what to do if it is false.
    report
        The model's own summary of the posterior: text, values and the panels of its figure.
    seconds
        The wall time spent on ``"compile"`` and on ``"sample"``, which includes warm-up.
    versions
        The versions of cpjax, Python and the libraries that the draws depend on.
    snapshot
        The last state and tuning of the chains, from which `extend` resumes. None if nothing was
        sampled.
    own_code
        The user's own code in the fit, by role, such as ``"model"``, ``"kernel"`` or
        ``"likelihood"``. A file stores only the roles, so after `load` each value is None unless it
        is given again.
    code_digests
        A hash of each entry of `own_code`, by which `extend` refuses edited code.
    sample_stats
        The kernel's statistics, as arrays of shape ``(chains, draws, ...)``. Unless the fit was run
        with ``sample_stats=True``, there is at most ``"diverging"``.

    Examples
    --------
    >>> import cpjax
    >>> fit = cpjax.fit("segments", cpjax.load("coal"))
    >>> fit.posterior["num_changes"].shape
    (32, 1000)
    >>> round(fit.summary["num_changes"]["mean"], 1)
    1.6
    >>> print(fit.verdict)
    Converged: R-hat is at most ... and the ESS at least ...

    References
    ----------
    Vehtari et al. (2021) for R-hat and the effective sample sizes.
    """

    @classmethod
    def from_record(cls, record: FitRecord) -> Self:
        """Make a `Fit` from the plain record that the sampler or the file reader returns.

        Parameters
        ----------
        record
            An object with the attributes of a fit. Its arrays are shared, not copied.

        Returns
        -------
        Fit
            A fit with the same attributes.
        """
        return cls(**vars(record))

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        from cpjax.plots.notebook import to_html  # Matplotlib is slow to import.

        return to_html(self)

    def forecast(
        self,
        horizon: Time | None = None,
        *,
        age: float | Sequence[float] | None = None,
        at: float | Sequence[float] | None = None,
        exposure: float | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> Forecast:
        """Forecast future failures, or a unit's reliability, from the posterior.

        For repeated failures, this gives the present intensity and mean time between failures
        (MTBF), the number of failures within the horizon, and the time to the next one. For
        lifetimes, it gives the reliability and the hazard at each age. A change-point model assumes
        that there is no further change.

        Parameters
        ----------
        horizon
            For repeated failures, how far beyond the end of observation to look: a length of time
            in the data's unit (days, for dates), or a date. None means about a tenth of the time
            observed.
        age
            For lifetimes, one or several ages. None means about 10%, 50% and 90% of the greatest
            age observed.
        at
            For a model with covariates, a value for each one, in the order of ``data.covariates``.
            None means the fit's own ``at`` setting.
        exposure
            For counts, the total exposure over the horizon. None means that exposure goes on
            accruing as fast as in the last observed period.
        level
            The probability in each equal-tailed interval.
        seed
            The random seed for simulating future failures.

        Returns
        -------
        Forecast
            The median and the interval of each quantity.

        Raises
        ------
        InputError
            If the fit has no posterior draws, the model cannot forecast, or an argument does not
            apply to this kind of data.

        Examples
        --------
        The expected number of coal-mining disasters in the next ten years:

        >>> import cpjax
        >>> fit = cpjax.fit("segments", cpjax.load("coal"))
        >>> round(fit.forecast(3650).to_dict()["failures"]["mean"])
        6
        """
        return forecast(self, horizon, age, at, level, seed, exposure)

    def check_model(self, *, seed: int = 0) -> ModelCheck:
        """Test whether the model fits the data, by a posterior predictive check of its residuals.

        `cpjax.analysis.ModelCheck` describes the residuals and the three tests. The data have
        shaped the posterior, so the check is conservative: passing it does not prove the model
        right.

        Parameters
        ----------
        seed
            The random seed for the replicated residuals.

        Returns
        -------
        ModelCheck
            The verdict, a p-value for each test, and residual plots.

        Raises
        ------
        InputError
            If the fit has no posterior draws, the model has no residuals, or there are fewer than 5
            or more than a million failures (periods, for counts).

        Examples
        --------
        >>> import cpjax
        >>> cpjax.fit("segments", cpjax.load("coal")).check_model().passed
        True
        """
        return check_model(self, seed)

    def to_datatree(self) -> "DataTree":
        """Convert the fit to an `xarray.DataTree`, laid out as its file is.

        Returns
        -------
        DataTree
            A tree with the groups ``posterior`` and ``observed_data``, and ``sample_stats`` and
            ``snapshot`` if the fit has those. The rest of the fit is in the root's attributes,
            mostly as JSON.
        """
        return storage.to_datatree(self)

    def to_arviz(self, *, log_likelihood: bool = False) -> "Mapping[str, Dataset | DataTree]":
        """Convert the fit to the type that the installed version of ArviZ works on.

        ArviZ cannot summarise a quantity that only some draws have, such as the second change time.
        Such quantities go in the group ``posterior_padded``, and the rest in ``posterior``.

        Parameters
        ----------
        log_likelihood
            Whether to add the pointwise log likelihood, which ``arviz.loo`` needs. Counts,
            measurements and lifetimes have one, but exact failure times do not.

        Returns
        -------
        Mapping
            An ``arviz.InferenceData`` before ArviZ 1.0, and an `xarray.DataTree` from then on.
            Either maps the name of each group to its variables.

        Raises
        ------
        InputError
            If ArviZ is not installed, the fit has no finished draws, or the pointwise log
            likelihood is requested and does not exist or would take over 2 GiB.
        """
        return arviz.to_arviz(self, log_likelihood)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the model's figure, which shows the data and the posterior.

        Parameters
        ----------
        path
            The file to write, in the format of its suffix. With None, the figure is opened in
            pyplot instead.

        Returns
        -------
        Figure
            The Matplotlib figure.

        Raises
        ------
        InputError
            If the fit has no figure, as an unfinished checkpoint does not.

        Examples
        --------
        >>> import cpjax
        >>> figure = cpjax.fit("segments", cpjax.load("coal")).plot("coal.png")
        >>> figure.axes[0].get_title(loc="left")
        'Cumulative failures'
        """
        from cpjax.plots import plot_fit  # Matplotlib is slow to import.

        return plot_fit(self, path)

    def plot_trace(
        self, path: PathLike | None = None, names: Sequence[str] | None = None
    ) -> "Figure":
        """Draw trace plots of up to four chains, from the lowest mean to the highest.

        Parameters
        ----------
        path
            The file to write, in the format of its suffix. With None, the figure is opened in
            pyplot instead.
        names
            The scalars to show, as keys of `summary`. None means the six with the lowest effective
            sample size.

        Returns
        -------
        Figure
            A Matplotlib figure with a panel for each scalar.
        """
        from cpjax.plots.chains import plot_trace

        return plot_trace(self, names, path)

    def plot_ranks(
        self, path: PathLike | None = None, names: Sequence[str] | None = None
    ) -> "Figure":
        """Draw rank plots, which show how each chain's draws rank among those of all chains.

        Each of the first 32 chains is a row of a heat map. If the chains have mixed, their ranks
        are uniform and the map is pale.

        Parameters
        ----------
        path
            The file to write, in the format of its suffix. With None, the figure is opened in
            pyplot instead.
        names
            The scalars to show, as keys of `summary`. None means the six with the lowest effective
            sample size.

        Returns
        -------
        Figure
            A Matplotlib figure with a panel for each scalar.

        References
        ----------
        Vehtari et al. (2021).
        """
        from cpjax.plots.chains import plot_ranks

        return plot_ranks(self, names, path)

    def save(self, path: PathLike, *, log_likelihood: bool = False) -> None:
        """Write the fit to a netCDF file, which `Fit.load` and ArviZ can open.

        The write is atomic, so an interruption leaves any existing file as it was.

        Parameters
        ----------
        path
            The file to write or replace. Missing folders are created.
        log_likelihood
            Whether to add the pointwise log likelihood, as in `to_arviz`.

        Examples
        --------
        >>> import cpjax
        >>> cpjax.fit("segments", cpjax.load("coal")).save("coal.nc")
        >>> loaded = cpjax.Fit.load("coal.nc")
        >>> loaded.model, loaded.num_draws
        ('segments', 1000)
        """
        storage.save(self, path, arviz.pointwise_log_likelihood(self) if log_likelihood else None)

    @classmethod
    def load(cls, path: PathLike, **own_code: Any) -> Self:
        """Read a fit from a file that `save` or a checkpoint wrote.

        The file holds only arrays and text, and nothing in it is run as code. A fit that used your
        own code prints and plots without it, but needs it again for anything that evaluates the
        model, such as `extend` and `forecast`.

        Parameters
        ----------
        path
            The file to read.
        **own_code
            Your own ``model``, ``kernel``, ``likelihood``, ``change_prior``, ``lag`` or
            ``intensity``, if the fit used one. Give the object or, for all but ``intensity``,
            ``"file.py:name"``.

        Returns
        -------
        Fit
            The stored fit.

        Raises
        ------
        InputError
            If the file is missing, damaged, not a fit, or in a later format than this version of
            cpjax reads.
        """
        for reference in filter(is_reference, own_code.values()):
            load_reference(reference)  # The user's file may define the class of the data.
        record = storage.load(path)
        return cls.from_record(replace(record, own_code=record.own_code | own_code))

    def extend(self, draws: int, *, progress: bool | None = None) -> Self:
        """Continue the chains from where they stopped, and return a longer fit.

        The draws are those of a run that never stopped. If another version of cpjax made the fit,
        its chains restart from their last positions: the new draws are valid, but not the ones that
        version would have made.

        Parameters
        ----------
        draws
            The number of draws to add to each chain.
        progress
            Whether to show a progress bar. With None, one appears in a terminal once the run has
            lasted more than a moment.

        Returns
        -------
        Fit
            A new fit with the old and the new draws. This one is unchanged.

        Raises
        ------
        InputError
            If the fit has no chains, or used code of your own that is missing or has changed.

        Examples
        --------
        >>> import cpjax
        >>> fit = cpjax.fit("segments", cpjax.load("coal"))
        >>> fit.num_draws, fit.extend(500).num_draws
        (1000, 1500)
        """
        return self.from_record(resume.extend(self, draws, progress))
