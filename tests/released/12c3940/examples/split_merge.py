from jax import Array, tree

from cpjax.kernels import Index, Jump, Kernel, Normal, Uniform, reversible_jump, sequence
from cpjax.models.segments import Position, SegmentsTarget, published


def kernel(target: SegmentsTarget, _prepared: None, tuning: dict) -> Kernel:
    def for_split(at: Position) -> tuple:
        return Uniform(0.0, target.end), tree.map(lambda _: Normal(0.0, 0.3), at.params)

    def split(at: Position, drawn: tuple) -> tuple:
        time, spread = drawn
        index = at.segment_at(time)
        left = tree.map(lambda middle, half: middle - half, at.segment(index), spread)
        right = tree.map(lambda middle, half: middle + half, at.segment(index), spread)
        return at.split(time, left, right), index

    def pair(at: Position, index: Array) -> tuple:
        return at.boundaries[index + 1], at.segment(index), at.segment(index + 1)

    def merge(at: Position, index: Array) -> tuple:
        time, left, right = pair(at, index)
        spread = tree.map(lambda a, b: (b - a) / 2, left, right)
        return at.merge(index, tree.map(lambda a, b: (a + b) / 2, left, right)), (time, spread)

    up = Jump("split", for_split, split, lambda at, drawn: at.segment(at.segment_at(drawn[0])))
    down = Jump("merge", lambda at: Index(at.num_changes), merge, pair)
    others = published(target, published.prepare(target), tuning)
    return sequence(others, reversible_jump(target.logdensity, up, down))
