r"""The change-point engine: an unknown number of changes, under any model of a segment.

The times $0 = s_0 < s_1 < \dots < s_k < s_{k+1} = T$ cut a window into $k + 1$ segments. Segment
$j$ holds the data $y_j$ and has its own parameters $\theta_j$, and all segments share the
parameters $\phi$. The engine samples any posterior of the form

$$
\pi(k, s, \theta, \phi) \propto p(\phi) L_0(\phi) \, p(k) \, p(s \mid k)
\prod_{j=0}^{k} p(\theta_j) L(y_j \mid \theta_j, \phi),
$$

where $L$ is a segment's likelihood and $L_0$ is any factor that belongs to no segment.

To fit a model of your own, describe $L$ and the priors of $\theta_j$ and $\phi$ in a
`SegmentLikelihood`, and pass it as `likelihood=` to the model `segments`. Its functions see the
data as a `Series` or a `Segment`, and may integrate conjugate parameters out by returning a
`Conditional`. The model joins the likelihood, the data and the priors into a `PartitionTarget`,
which the kernel `tuned` samples. `Quadrature` holds the posterior of $k$ and the evidence when they
are found by numerical integration instead, and `log_evidence` is the evidence as a pure
function. A `ChangePrior` replaces $p(k) \, p(s \mid k)$ by weights of your own.
"""

from cpjax.partition.likelihood import Conditional, SegmentLikelihood
from cpjax.partition.marginal import log_evidence
from cpjax.partition.own_prior import ChangePrior
from cpjax.partition.quadrature import Quadrature
from cpjax.partition.sampler import tuned
from cpjax.partition.series import Segment, Series
from cpjax.partition.target import PartitionTarget

__all__ = [
    "ChangePrior",
    "Conditional",
    "PartitionTarget",
    "Quadrature",
    "Segment",
    "SegmentLikelihood",
    "Series",
    "log_evidence",
    "tuned",
]
