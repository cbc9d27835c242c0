"""All that is needed to open what earlier releases stored.

Each function turns something stored into what this release would have stored, so that no other
module need know an old format. ``tests/released`` holds the files of each release.
"""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

# The PNG chunk for 130 dots to the inch, which is not Matplotlib's default.
_RESOLUTION_OF_FIGURES = b"pHYs" + round(130 / 0.0254).to_bytes(4)


def fit_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The root attributes of a fit file. Format 1 knew the user's code by its role alone."""
    roles = json.loads(attributes["own_code"])
    return {"data_text": "", "code_digests": json.dumps(dict.fromkeys(roles, "")), **attributes}


def snapshot_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a fit file's snapshot. Format 1 did not say which source code made it."""
    return {"source": "", **attributes}


def fit_settings(
    stored: Mapping[str, Any], names: Collection[str], defaults: Callable[[], Mapping[str, Any]]
) -> dict[str, Any]:
    """A fit's settings, with the default for any of the `names` that is newer than the fit."""
    return dict(stored) if set(names) <= set(stored) else {**defaults(), **stored}


def study_may_choose(stored: Mapping[str, Any]) -> bool:
    """Whether the fits of a sweep choose their models from the data, which began in 0.2.0."""
    return stored["study"].get("may_choose", False)


def position_leaves(state: list[Any], position: list[Any]) -> list[Any]:
    """Pick the position out of the leaves of a state that has another version's structure.

    The leaves have a leading axis of chains, and start with the position. A tempered state has a
    further axis of replicas, of which the first is kept.
    """
    pairs = zip(state, position, strict=False)
    return [leaf[:, 0] if leaf.ndim > like.ndim else leaf for leaf, like in pairs]


def tuning_leaves(leaves: list[Any], stored: Collection[str], wanted: Collection[str]) -> list[Any]:
    """A snapshot's tuning, given its `stored` names and those that the kernel now has.

    In version 0.1.0, the default kernel of `segments` also tuned how often it made local moves.
    """
    if set(stored) - set(wanted) != {"local_every"} or len(leaves) != len(stored):
        return leaves
    return [leaf for name, leaf in zip(sorted(stored), leaves, strict=True) if name in wanted]


def study_record(
    stored: dict[str, Any], cells: Sequence[Any], code: Collection[str]
) -> dict[str, Any]:
    """A sweep's ``study.json``, given the `cells` that are to go on in it and their own `code`.

    The first release kept no digests of code. Version 0.1.0 took a simulator's fingerprint in
    float32, where JAX draws other numbers than those that were fitted.
    """
    stored = {"code": dict.fromkeys(code, ""), **stored}
    if stored["versions"].get("cpjax") != "0.1.0":
        return stored
    seed, data = stored["study"]["seed"], dict(stored["study"]["data"])
    for name, cell in {cell.label["data"]: cell for cell in reversed(cells)}.items():
        with suppress(Exception):  # The data are then not simulated, or their row has the error.
            if data[name] == cell._simulate(seed)[0].fingerprint():
                data[name] = cell.make_data(seed)[0].fingerprint()
    return stored | {"study": stored["study"] | {"data": data}}


def is_unmarked_figure(image: bytes, results: Mapping[str, Any]) -> bool:
    """Whether a PNG in an ``--out`` folder is one of version 0.1.0, which did not sign them.

    `results` is the JSON that the same command would have written beside it.
    """
    is_later = "fit" in results or results.get("versions", {}).get("cpjax", "0.1.0") != "0.1.0"
    is_alike = b"Software\0Matplotlib" in image and _RESOLUTION_OF_FIGURES in image
    return bool(results) and is_alike and not is_later
