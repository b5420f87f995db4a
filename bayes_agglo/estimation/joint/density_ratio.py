"""The two populations from the ratio of their densities, with no marginal family.

Sample b, a block of neighbouring steps, has the density

    f_b(x) ∝ f_pp(x) · (exp(A_b) + exp(C_b + h_b(x))),     h_b(x) = Σ_k L_k(t_b) Σ_j β_kj ψ_j(x),

where the ψ are polynomials in the descriptors x. So exp(h) is f_agg / f_pp up to a factor. With one term L_0 = 1 the
agglomerates are fixed, and with further polynomials L_k in time they drift. The likelihood is that of each particle's
sample given its descriptors, from which f_pp drops out. Such a model is known as an exponential tilt mixture. A, C and
β have normal priors, and their posterior is taken as normal around its mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_agglo.estimation.joint.groups import polynomial_terms
from bayes_agglo.estimation.optimiser import Local, maximise
from bayes_agglo.support.arrays import Array

TERM_SD = np.array([3.0, 1.5, 0.5])  # the prior standard deviation of β, for terms of order 1, 2 and 3
DRIFT_FACTOR = np.array([1.0, 0.5, 0.3])  # on that, for L_0, L_1 and L_2
_OFFSET_SD = 10.0  # of A and C; it only keeps them finite
# Of C − A around its mean. Without it, a misfit of h can empty the first sample of agglomerates. With drift, C also
# makes up for the scale of a changing h, and is left freer.
_LOGIT_SD, _DRIFT_LOGIT_SD = 2.0, 6.0
_LOG_LIMIT = 40.0
_TRACE = 1e-4  # of each population is mixed into the other, so that no single particle is certain


class Samples(NamedTuple):
    """What a ratio is fitted to: `counts` (sample, group), `labels` (2, sample, group) and `log_diameter` (group,) as
    in `Groups`, and each sample's `time`, from 0 to 1."""

    counts: Array
    labels: Array
    log_diameter: Array
    time: Array


@dataclass(frozen=True, eq=False)
class RatioFit:
    """The populations as the ratio finds them.

    Attributes
    ----------
    pp, agg
        (sample, group): the probability of each group in each population. All rows of `pp` are equal.
    fractions, covariance
        (sample,) and (sample, sample): the agglomerates' share, and its error through that of the ratio.
    size_sd
        (sample,): the error, through that of the ratio, of the agglomerates' mean log diameter.
    """

    pp: Array
    agg: Array
    fractions: Array
    covariance: Array
    size_sd: Array

    @property
    def log_ratio(self) -> Array:
        """log(f_agg / f_pp), by sample and group."""
        return np.log(self.agg) - np.log(self.pp)

    @property
    def overlap(self) -> float:
        """The share of probability that the populations have in common, on average over the samples."""
        return float(np.minimum(self.pp, self.agg).sum(axis=1).mean())

    def swapped(self) -> RatioFit:
        """The same fit of fixed populations, with their names exchanged."""
        return RatioFit(self.agg, self.pp, 1 - self.fractions, self.covariance, self.size_sd)


@dataclass(frozen=True, eq=False)
class _Model:
    """`terms` is ψ as (group, term), and `in_time` is L as (sample, k). The coordinates x are A, C and β, flat,
    and `precision` is the matrix of their prior.
    """

    samples: Samples
    terms: Array
    in_time: Array
    precision: Array

    def probabilities(self, x: Array) -> tuple[Array, Array]:
        """By sample and group: log P(sample | descriptors), and the log odds of being an agglomerate."""
        sample_count = len(self.in_time)
        primary, offset, beta = np.split(x, [sample_count, 2 * sample_count])  # A, C and β
        tilt = self.in_time @ beta.reshape(self.in_time.shape[1], -1) @ self.terms.T
        log_odds = np.clip((offset - primary)[:, None] + tilt, -_LOG_LIMIT, _LOG_LIMIT)
        log_weight = primary[:, None] - special.log_expit(-log_odds)
        return special.log_softmax(log_weight, axis=0), log_odds

    def by_beta(self, by_tilt: Array) -> Array:
        """Each sample's derivative by β, as (sample, β), from its derivative by h as (sample, group)."""
        return (self.in_time[:, :, None] * (by_tilt @ self.terms)[:, None, :]).reshape(len(by_tilt), -1)

    def local(self, x: Array) -> Local:
        """The log posterior, its gradient and the expected information.

        The log weight of a sample has the derivative 1 − w by A, and w by C and by h, with w the probability of
        being an agglomerate. A label is a Bernoulli term in w, whose logit is C + h − A.
        """
        counts = self.samples.counts
        primaries, agglomerates = self.samples.labels
        labelled = primaries + agglomerates
        log_share, log_odds = self.probabilities(x)
        share = np.exp(log_share)
        w = special.expit(log_odds)
        in_group = counts.sum(axis=0)
        expected = share * in_group
        value = np.vdot(counts, log_share) - x @ self.precision @ x / 2
        value += np.vdot(labelled, special.log_expit(log_odds)) - np.vdot(primaries, log_odds)

        label_residual = agglomerates - labelled * w
        label_variance = labelled * w * (1 - w)
        by_a = (counts - expected) * (1 - w) - label_residual
        by_c = (counts - expected) * w + label_residual
        gradient = np.concatenate([by_a.sum(axis=1), by_c.sum(axis=1), self.by_beta(by_c).sum(axis=0)])

        # The information is the derivatives' covariance over a group's samples: their mean square less squared mean.
        aa = expected * (1 - w) ** 2 + label_variance
        cc = expected * w**2 + label_variance
        ac = expected * w * (1 - w) - label_variance
        beta_beta = [[(self.terms.T * (j * k @ cc)) @ self.terms for j in self.in_time.T] for k in self.in_time.T]
        mean_square = np.block(
            [
                [np.diag(aa.sum(axis=1)), np.diag(ac.sum(axis=1)), self.by_beta(ac)],
                [np.diag(ac.sum(axis=1)), np.diag(cc.sum(axis=1)), self.by_beta(cc)],
                [self.by_beta(ac).T, self.by_beta(cc).T, np.block(beta_beta)],
            ]
        )
        mean = np.vstack([share * (1 - w), share * w, *(self.terms.T * (k @ (share * w)) for k in self.in_time.T)])
        information = mean_square - (mean * in_group) @ mean.T + self.precision
        return Local(float(value), gradient - self.precision @ x, information)

    def start(self, log_ratio: Array, fractions: Array) -> Array:
        """The coordinates nearest to fixed populations with this log ratio by group, and these fractions."""
        in_sample = self.samples.counts.sum(axis=1)
        root = np.sqrt(self.samples.counts.sum(axis=0))  # the least squares weigh each group by its count
        design = np.column_stack([np.ones(root.size), self.terms]) * root[:, None]
        constant, *beta = np.linalg.lstsq(design, np.clip(log_ratio, -8, 8) * root)[0]
        size = np.log(in_sample / in_sample.mean())
        m = np.clip(fractions, 0.05, 0.95)
        x = np.concatenate([size + np.log1p(-m), size + np.log(m) + constant, beta])
        return np.pad(x, (0, len(self.precision) - x.size))

    def summary(self, x: Array, covariance: Array) -> RatioFit:
        log_share, log_odds = self.probabilities(x)
        w = special.expit(log_odds)
        expected = np.exp(log_share) * self.samples.counts.sum(axis=0) + 1e-12
        primaries, agglomerates = expected * special.expit(-log_odds), expected * w

        def covariance_of_sum(values: Array) -> Array:
            """Of each sample's Σ values · w over its particles, by the delta method."""
            slopes = values * expected * w * (1 - w)
            by_offset = np.diag(slopes.sum(axis=1))
            jacobian = np.hstack([-by_offset, by_offset, self.by_beta(slopes)])
            return jacobian @ covariance @ jacobian.T

        count = agglomerates.sum(axis=1, keepdims=True)
        pp, agg = primaries.sum(axis=0) / primaries.sum(), agglomerates / count
        size = self.samples.log_diameter
        return RatioFit(
            pp=np.broadcast_to(pp + _TRACE * (agg.mean(axis=0) - pp), agg.shape),
            agg=agg + _TRACE * (pp - agg),
            fractions=count[:, 0] / expected.sum(axis=1),
            covariance=covariance_of_sum(1 / expected.sum(axis=1, keepdims=True)),
            size_sd=np.sqrt(covariance_of_sum((size - (agg @ size)[:, None]) / count).diagonal()),
        )


def first_guess(samples: Samples, scores: Array) -> tuple[Array, Array]:
    """A log ratio by group and fractions by sample: along the direction in which the samples differ most."""
    terms = polynomial_terms(scores, 2)[0]
    rows = np.vstack([samples.counts, samples.labels.sum(axis=1)])
    axis = leading_axis(rows[rows.sum(axis=1) > 0], terms)
    position = samples.counts @ axis / samples.counts.sum(axis=1)
    return 2.5 * axis, 0.4 + 0.6 * (position - position.mean()) / max(np.ptp(position), 0.3)


def leading_axis(counts: Array, terms: Array) -> Array:
    """The combination of `terms` whose mean differs most between the rows of `counts`, by group (Fisher's axis).

    It has mean 0 and a variance of about 1, and grows with the first term.
    """
    in_row = counts.sum(axis=1)
    share = counts.sum(axis=0) / counts.sum()
    centred = terms - share @ terms
    means = counts @ centred / in_row[:, None]
    within = (centred.T * share) @ centred + 0.05 * np.eye(terms.shape[1])
    between = (means.T * in_row) @ means
    _, directions = linalg.eigh(between, within)  # by ascending ratio of the two variances
    axis = centred @ directions[:, -1]
    return axis if (share * axis) @ centred[:, 0] >= 0 else -axis


def fit_ratio(samples: Samples, z: Array, degree: int, drift_order: int, start: tuple[Array, Array]) -> RatioFit:
    """Fit polynomials of `degree` in the columns of `z` (group, descriptor), and of `drift_order` in time.

    `start` holds a log ratio by group, and fractions by sample.
    Time enters by its root, as change is quickest at first.
    """
    terms, orders = polynomial_terms(z, degree)
    in_time = np.polynomial.legendre.legvander(2 * np.sqrt(samples.time) - 1, drift_order)
    beta_sd = np.outer(DRIFT_FACTOR[: drift_order + 1], TERM_SD[orders - 1]).ravel()
    count = len(in_time)
    centred_logit = np.kron([-1, 1], np.eye(count) - 1 / count)  # takes (A, C) to C − A less its mean
    logit_sd = _DRIFT_LOGIT_SD if drift_order else _LOGIT_SD
    of_offsets = np.eye(2 * count) / _OFFSET_SD**2 + centred_logit.T @ centred_logit / logit_sd**2
    precision = linalg.block_diag(of_offsets, np.diag(beta_sd**-2))
    model = _Model(samples, terms, in_time, precision)
    unbounded = np.outer([-np.inf, np.inf], np.ones(len(precision)))
    x, top = maximise(model.local, model.start(*start), unbounded, max_steps=120)
    return model.summary(x, np.linalg.inv(top.information))
