"""Gaps whose rate follows a hidden Markov chain (Ruggeri and Soyer; Durand and Gaudoin)."""

from cpjax.models.hmm.em import HiddenMarkovEM
from cpjax.models.hmm.model import HiddenMarkov

__all__ = ["HiddenMarkov", "HiddenMarkovEM"]
