"""Early failures that ignore the covariates, and later ones that depend on them (Lin 2008).

The paper's equations are lost, so this is a reconstruction.
"""

from cpjax.models.two_stage.model import TwoStage

__all__ = ["TwoStage"]
