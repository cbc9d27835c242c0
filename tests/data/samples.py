"""The files in `inputs`, all of which are synthetic, and the windows of two of them."""

from pathlib import Path

from cpjax import read

INPUTS = Path(__file__).parent / "inputs"
TWO_YEARS = {"start": "2016-01-01", "end": "2017-12-31"}
YEAR_2015 = {"start": "2015-01-01", "end": "2016-01-01"}


def given(name, **options):
    return read(INPUTS / f"{name}.csv", **options)
