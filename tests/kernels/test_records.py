"""The kernels' records are plain named tuples, with no field that unpacking or equality misses."""

import pytest

from cpjax.kernels import MoveInfo, Partition, WarmupWindow


@pytest.mark.parametrize(
    ("record", "last"),
    [
        (Partition(0, (0.0, 1.0), (2.0,), shared={"sd": 1.0}), "shared"),
        (MoveInfo(3, 2, divergent=1), "divergent"),
        (WarmupWindow(1, 2, {}, positions=0.5), "positions"),
    ],
)
def test_every_field_is_part_of_the_tuple(record, last):
    assert getattr(type(record)(*record), last) == getattr(record, last)
    assert record != record._replace(**{last: None})
