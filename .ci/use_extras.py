"""Use each optional library once, for `make wheel` to run with the oldest of them."""

import importlib

import pandas as pd

import cpjax

pd.DataFrame({"time": [1.0, 2.5, 4.0]}).to_parquet("log.parquet")
pd.DataFrame({"time": [1.0, 2.5, 4.0]}).to_excel("log.xlsx", index=False)
assert len(cpjax.read("log.parquet")) == len(cpjax.read("log.xlsx")) == 3
assert cpjax.Fit.load("fit/fit.nc").converged
for module in ("astropy.stats", "bayesbay", "distributed", "fastcpd", "numpyro", "ruptures"):
    importlib.import_module(module)
