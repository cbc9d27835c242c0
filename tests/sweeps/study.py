"""A small study that tests run as a process: python -m tests.sweeps.study OUT [SCHEDULER]"""

import os
import sys
import time

import numpy as np

from cpjax import Events, sweeps


def series(seed):
    generator = np.random.default_rng(seed)
    return Events(np.cumsum(generator.exponential(size=12))), {"rate": 1.0}


def who(fit, truth):
    """Leaves a trace of each fit, and takes long enough for a kill to land part-way."""
    time.sleep(0.02)
    with open(os.environ["STUDY_LOG"], "a") as log:  # noqa: PTH123
        print(fit.run["seed"], os.getpid(), file=log)
    return {}


if __name__ == "__main__":
    cells = sweeps.grid("moranda", {"series": series}, replicates=192)
    options = {"ess": 100, "chains": 4, "warmup": 20, "most_draws": 1024, "measure": who}
    sweeps.run(cells, sys.argv[1], scheduler=(sys.argv[2:] or [None])[0], **options)
