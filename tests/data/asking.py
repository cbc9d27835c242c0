"""A user who knows the truth about a file, and gives a flag only once a message has named it."""

import re

import numpy as np

from cpjax import InputError, read

_FLAGS = {"kind": "data-kind", "covariates": "covariate", "day_first": "(day|month)-first"}


def is_same(data, truth):
    """Whether two sets of data hold the same observations, on the same calendar."""
    ours, theirs = data.arrays(), truth.arrays()
    if (data.kind, data.origin, ours.keys()) != (truth.kind, truth.origin, theirs.keys()):
        return False
    pairs = [
        ([data.start, data.end], [truth.start, truth.end]),
        *((ours[x], theirs[x]) for x in ours),
    ]
    return all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-12, 1e-9) for a, b in pairs)


def read_asking(source, truth, given, answers):
    """The number of questions until `truth` is read. Fails if other data come back in silence.

    `answers` are the flags that are true of the file. One that is named in a refusal or a warning
    is added to those `given`, one at a time.
    """
    given, answers = dict(given), dict(answers)
    for questions in range(len(answers) + 1):
        try:
            data = read(source, **given)
            if is_same(data, truth):
                return questions
            said = f"Read as {data!r}, and not {truth!r}. {' '.join(data.warnings)}"
        except InputError as error:
            said = str(error)
        named = [name for name in answers if _is_named(name, answers[name], said)]
        assert named, f"With {given}: {said}"
        given[named[0]] = answers.pop(named[0])
    raise AssertionError(f"With {given}: {said}")


def _is_named(name, value, said):
    """A flag that comes with a value in the message must come with the true one."""
    values = re.findall(rf"--(?:no-)?{_FLAGS.get(name, name)}\b(?: '([^']*)')?", said)
    quoted = [x[-1] if isinstance(x, tuple) else x for x in values]
    return any(x in ("", str(value)) for x in quoted)
