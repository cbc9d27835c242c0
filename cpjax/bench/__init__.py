"""Is this kernel faster? docs/benchmarks.md defines the figures."""

from cpjax.bench.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
