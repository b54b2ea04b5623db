"""The matched-filter bound, which no detector can beat."""

from ..backend import ops
from ..backend.ops import Tensor
from ..core.system import normal_equations
from ..soft import quality


class MatchedFilterBound:
    """A detector for each stream alone, which is told the others' symbols and removes them."""

    def __call__(self, y: Tensor, h: Tensor, s: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
        """The x_hat and no_eff [batch, n], given the points [batch, n] that were `sent`."""
        system = normal_equations(y - ops.matmul(h, sent[..., None])[..., 0], h, s)
        power = system.power[:, None]
        alone = quality.Quality(ops.to_complex(power), system.noise[:, None, None] * power)
        matched = system.matched + ops.times(system.layout.fold(sent), power)
        x_hat, no_eff = map(system.layout.unfold, quality.unbiased(matched, alone))
        return x_hat, no_eff
