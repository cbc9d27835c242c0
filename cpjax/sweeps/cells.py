"""The cells of a study, each of which specifies one fit, and the seeds derived from them."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from cpjax.data import Data, load
from cpjax.errors import InputError
from cpjax.models import Model, get_analysis
from cpjax.models.base import PRIORS
from cpjax.sampling.json_values import digest, plain
from cpjax.sampling.own_code import own_code
from cpjax.sampling.specification import get_kernel
from cpjax.settings import one_of, whole_number

# A grid grows as the product of its axes, so this refuses a mistaken one before it fills the
# memory.
MAX_CELLS = 1_000_000

Source = Data | Callable[..., Any]
"""A data set, or a simulator: a function of ``seed`` that returns data or ``(data, truth)``."""


class Cell(NamedTuple):
    """The specification of one fit in a sweep, which becomes one row of its table.

    `grid` makes the cells, and `run` fits them.

    Attributes
    ----------
    label
        The columns that identify the row: ``model``, ``kernel``, ``data``, ``prior``, each setting
        that was given, and ``replicate``. The cell's seed depends only on these and on the seed of
        the study.
    model
        The model, in any form that `cpjax.fit` takes.
    kernel
        The kernel, in any form that `cpjax.fit` takes. None means the model's default.
    source
        A data set, or a simulator ``(seed) -> data`` or ``(seed) -> (data, truth)``.
    settings
        The model's settings that were given. The rest come from the prior named in `label`.

    Examples
    --------
    >>> from cpjax import sweeps
    >>> (cell,) = sweeps.grid("segments", "coal", max_changes=3)
    >>> cell.label
    {'model': 'segments', 'kernel': 'tuned', 'data': 'coal', 'prior': 'default',
     'max_changes': 3, 'replicate': 0}
    >>> data, truth = cell.make_data(0)
    >>> len(data), truth
    (191, {})
    """

    label: dict[str, Any]
    model: Any
    kernel: Any
    source: Source
    settings: dict[str, Any]

    def seed(self, study_seed: int) -> int:
        """Derive the seed of this cell's chains from its label.

        Parameters
        ----------
        study_seed
            The `seed` that is given to `run`.

        Returns
        -------
        int
            A 48-bit seed, which does not depend on the study's other cells.
        """
        return _seed(study_seed, self.label)

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's own code in this cell, keyed by role and name, as in ``"kernel 'mine'"``.

        It may include the model, the kernel, a likelihood, a family and the simulator.
        """
        model = get_analysis(self.model)
        with jax.enable_x64(True):
            given = model.check_settings(self.settings)
        builder = get_kernel(model, self.kernel, given)[1] if isinstance(model, Model) else None
        own = own_code(model, given, builder)
        own |= {} if isinstance(self.source, Data) else {"data": self.source}
        return {f"{role} {self.label[role]!r}": code for role, code in own.items()}

    def make_data(self, study_seed: int) -> tuple[Any, Mapping[str, Any]]:
        """Return this cell's data, simulating them if its source is a simulator.

        The simulator's seed depends only on `study_seed`, the name of the data and the replicate,
        so every model, kernel and prior sees the same simulated data sets.

        Parameters
        ----------
        study_seed
            The `seed` that is given to `run`.

        Returns
        -------
        data : Data
            The observations.
        truth : Mapping
            The true values that the simulator returned, or an empty dict if there are none.
        """
        if isinstance(self.source, Data):
            return self.source, {}
        with jax.enable_x64(True):  # JAX draws other random numbers in float32.
            return self._simulate(study_seed)

    def _simulate(self, study_seed: int) -> tuple[Any, Mapping[str, Any]]:
        assert callable(self.source)
        made = self.source(seed=_seed(study_seed, [self.label["data"], self.label["replicate"]]))
        return made if isinstance(made, tuple) else (made, {})


def _seed(*identity: Any) -> int:
    # Twelve hexadecimal digits give at most 15 decimal ones, which a spreadsheet keeps exactly.
    return int(digest(identity)[:12], 16)


def _axis(name: str, values: Any) -> list[Any]:
    """The values along one axis of a grid: those of a list or range, or else the single value."""
    if isinstance(values, list | range) and not values:
        raise InputError(f"The list of values for {name} is empty.")
    return list(values) if isinstance(values, list | range) else [values]


def grid(
    model: Any,
    data: str | Data | list[str] | Mapping[str, Source],
    *,
    prior: str | list[str] = "default",
    kernel: Any = None,
    replicates: int = 1,
    **settings: Any,
) -> list[Cell]:
    """List the cells of a study: one for each combination of model, kernel, data and settings.

    An argument that is a list or a range is an axis of the grid. Anything else is a single value,
    including a tuple such as the two parameters of a prior. The result is a list, so grids can be
    joined with ``+``.

    Parameters
    ----------
    model
        A model in any form that `cpjax.fit` takes, or a list of them.
    data
        A data set, the name of a bundled one, a list of such names, or a dict from names of your
        choice to data sets, bundled names and simulators. A simulator is called with the keyword
        ``seed``, a 48-bit integer, and returns data or ``(data, truth)``, as `cpjax.simulate` does.
    prior
        ``"default"``, ``"published"``, or a list of both.
    kernel
        A kernel in any form that `cpjax.fit` takes, a list of them, or a dict whose keys name them
        in the table. None means each model's default.
    replicates
        The number of cells for each combination. Each has its own seed for the chains, and its own
        data if they come from a simulator.
    **settings
        The models' settings, each as one value or a list of values.

    Returns
    -------
    list of Cell
        The cells to pass to `run`, with the replicates of each combination together.

    Raises
    ------
    InputError
        If a name or setting is unknown or invalid, an axis is empty, or there would be more than a
        million cells.

    Examples
    --------
    Two data sets, two priors on the rate and three replicates make twelve cells.

    >>> from cpjax import sweeps
    >>> cells = sweeps.grid(
    ...     "segments", ["coal", "aircraft"], rate_prior=[(1, 1), (2, 1)], replicates=3
    ... )
    >>> len(cells)
    12
    >>> [cells[-1].label[name] for name in ("data", "rate_prior", "replicate")]
    ['aircraft', [2.0, 1.0], 2]
    """
    if isinstance(data, Data):
        data = {"data": data}
    elif not isinstance(data, Mapping):
        if not all(isinstance(name, str) for name in _axis("data", data)):
            raise InputError("Give each data set or simulator a name: data={'name': ...}.")
        data = {name: name for name in _axis("data", data)}
    sources = {str(n): load(each) if isinstance(each, str) else each for n, each in data.items()}
    if invalid := [
        n for n, each in sources.items() if not (isinstance(each, Data) or callable(each))
    ]:
        raise InputError(f"{invalid[0]!r} is neither a cpjax data set nor a function of seed.")
    count = whole_number(1, MAX_CELLS)("replicates", replicates)
    cells = []
    if isinstance(kernel, Mapping):
        kernels = _axis("kernel", [(str(name), each) for name, each in kernel.items()])
    else:
        kernels = [(None, each) for each in _axis("kernel", kernel)]
    axes = {"model": model, "kernel": kernels, "data": list(sources), "prior": prior} | settings
    for model_choice, (alias, sampler), name, prior_name, *values in itertools.product(
        *map(_axis, axes, axes.values())
    ):
        analysis = get_analysis(model_choice)
        given = dict(zip(settings, values, strict=True))
        with jax.enable_x64(True):
            checked = analysis.check_settings(given)
        # A value such as "auto" asks for the default, but still tells its cells from the others.
        named = {name: checked.get(name, x) for name, x in given.items() if x is not None}
        kernel_name = (
            get_kernel(analysis, sampler, checked)[0] if isinstance(analysis, Model) else None
        )
        label = {
            "model": analysis.name,
            "kernel": kernel_name and (alias or kernel_name),
            "data": name,
            "prior": one_of(*PRIORS)("prior", prior_name),
        }
        if len(cells) + count > MAX_CELLS:
            raise InputError(f"A study is limited to {MAX_CELLS:,} cells.")
        cells += [
            Cell(
                label | plain(named) | {"replicate": number},
                model_choice,
                sampler,
                sources[name],
                given,
            )
            for number in range(count)
        ]
    return cells
