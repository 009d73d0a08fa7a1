"""A defensive mixture (Hesterberg, 1995) of a variational fit and a wider twin."""

import copy
import math

import torch
from torch import Tensor

from ..family import normal
from ..family.maps import Fit, LocalMixture, log_widening, widened_scores
from ..randomness import even_normal
from .settings import IMPORTANCE

# One draw in this many is wide once the twin covers given points, and an earlier pool's.
_COVERING_EVERY = (4, 2)
# Heavy draws that a second proposal covers, each over this share of its distance from the centre.
_COVERED, _COVERING_WIDTH = 64, 0.5
# A point's shape: from this many neighbours for each coordinate, among this many draws; their
# covariance is multiplied by the third, and no width falls below the fourth share of the plain one.
_NEIGHBOURS, _AMONG, _LOCAL_GAIN, _LEAST_WIDTH = 12, 512, 3.0, 0.25


class Proposal:
    """A fit to the hyperparameters, then a whitened field. With no field, all are hyperparameters.

    Variational fits have light tails, and weights cannot reveal mass where no draw lands. The twin
    widens one coordinate of the field at a time, or none of its draws would have weight.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, field_size: int = 0) -> None:
        self.fit, self.wide, self.field_size = fit, fit.widened(), field_size
        self.every = IMPORTANCE.wide_every
        centre, scale = fit.median(), fit.spread()
        self.centre = torch.cat([centre, centre.new_zeros(field_size)])
        self.scale = torch.cat([scale, scale.new_ones(field_size)])
        self.size, self.hyper_size = len(self.centre), len(centre)

    def covering(self, points: Tensor, among: Tensor | None = None) -> "Proposal":
        """With more wide draws, most of them placed about these points (k, d).

        Draws of the posterior (n, d) give each point the shape of its neighbourhood.
        """
        centre, scale = self.centre[: self.hyper_size], self.scale[: self.hyper_size]
        widths = torch.maximum(scale, _COVERING_WIDTH * (points - centre).abs())
        twin, roots = copy.copy(self), widths.diag_embed()
        if among is not None:
            offsets = (among - points[:, None]) / widths[:, None]
            count = min(len(among), _NEIGHBOURS * self.hyper_size)
            near = offsets.take_along_dim(
                offsets.norm(dim=2).topk(count, largest=False)[1][..., None], 1
            )
            least = _LEAST_WIDTH**2 * torch.eye(len(scale)).to(near)
            shapes = _LOCAL_GAIN * near.mT @ near / count + least
            roots = torch.cat([roots[: len(points) // 4], roots @ torch.linalg.cholesky(shapes)])
            points = torch.cat([points[: len(points) // 4], points])
        twin.wide = LocalMixture(self.wide, points, roots)
        twin.every = _COVERING_EVERY[among is not None]
        return twin

    def after(self, points: Tensor, log_weights: Tensor) -> "Proposal":
        """Covering the heaviest of earlier draws, and others that their weights would resample."""
        count = min(_AMONG, len(points) // 4)
        # Tempered, or a few heavy draws would be all there is.
        drawn = points[torch.multinomial((log_weights * 0.8).softmax(0), count)]
        heaviest = points[log_weights.topk(_COVERED).indices]
        return self.covering(torch.cat([heaviest, drawn[:_COVERED]]), drawn)

    def _densities(
        self, noise: Tensor, log_hyper: Tensor, log_wide: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mixture's and the fit's."""
        log_fit = log_hyper.to(normal.widest_dtype(noise.device))
        if self.field_size:
            log_field = normal.log_joint_pdf(noise)
            log_fit, log_wide = (log_fit + log_field, log_wide + log_field + log_widening(noise))
        shares = math.log1p(-1 / self.every), -math.log(self.every)
        return torch.logaddexp(log_fit + shares[0], log_wide + shares[1]), log_fit

    @torch.no_grad()
    def log_prob(self, points: Tensor) -> Tensor:
        hyper, noise = points.tensor_split([self.hyper_size], 1)
        return self._densities(noise, self.fit.log_prob(hyper), self.wide.log_prob(hyper))[0]

    @torch.no_grad()
    def hyper_log_prob(self, hyper: Tensor) -> Tensor:
        shares = math.log1p(-1 / self.every), -math.log(self.every)
        return torch.logaddexp(
            self.fit.log_prob(hyper) + shares[0], self.wide.log_prob(hyper) + shares[1]
        )

    @torch.no_grad()
    def draw_hyper(self, count: int) -> tuple[Tensor, ...]:
        """Draws, the fit's and the twin's log density at them, and which are the fit's own."""
        fit, like, wide_count = self.fit, self.centre, count // self.every
        own, log_own = fit.transport(even_normal(count - wide_count, fit.noise_size, like))
        wide, log_wide = self.wide.transport(even_normal(wide_count, self.wide.noise_size, like))
        is_own = torch.arange(count, device=like.device) < len(own)
        pairs = [own, wide], [log_own, fit.log_prob(wide)], [self.wide.log_prob(own), log_wide]
        return *map(torch.cat, pairs), is_own

    def draw_field_noise(
        self, hyper: Tensor, log_hyper: Tensor, log_wide: Tensor, is_own: Tensor
    ) -> tuple[Tensor, ...]:
        """The whitened field, and the mixture's and the fit's log density of the whole."""
        noise = hyper.new_empty(len(hyper), self.field_size, dtype=torch.float32).normal_()
        if self.field_size:
            rows = (~is_own).nonzero()[:, 0]
            noise[rows, torch.randint_like(rows, self.field_size)] = widened_scores(len(rows)).to(
                noise
            )
        return noise, *self._densities(noise, log_hyper, log_wide)
