"""The model written plainly with SciPy, and a random-walk sampler that shares no code with ours."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import logsumexp


def m_splines(knots, degree):
    padded = np.pad(np.asarray(knots, float), degree - 1, mode="edge")
    return BSpline(padded, np.diag(degree / (padded[degree:] - padded[:-degree])), degree - 1)


class Plain:
    """Parameters: the coefficients, then for each stratum log eta and the logs of the spline weights."""

    def __init__(self, data, covariates, binary, knots, degree=2, variance=100, ratio=(1, 1), eta=(1, 1)):
        self.left, self.right = data["left"].to_numpy(), data["right"].to_numpy()
        self.freq, entry, self.stratum = (
            data[name].to_numpy() if name in data else np.full(len(data), default)
            for name, default in [("freq", 1), ("entry", 0), ("stratum", 0)]
        )
        self.binary, self.variance, self.ratio, self.eta = np.array(binary), variance, ratio, eta
        values = data[covariates].to_numpy().astype(float)
        means = [
            np.average(values, 0, self.freq * (self.stratum == each)) for each in np.unique(self.stratum)
        ]
        self.centre = np.where(self.binary & (len(means) == 1), 0, means)
        self.covariates = values - self.centre[self.stratum]
        self.integrals = m_splines(knots, degree).antiderivative()
        self.heights = m_splines(knots, degree)(self.left)
        self.at_left = self.integrals(np.maximum(self.left, entry)) - self.integrals(entry)
        self.at_right = self.integrals(np.minimum(self.right, knots[-1])) - self.integrals(entry)
        self.size = len(binary) + (self.stratum.max() + 1) * (self.heights.shape[1] + 1)

    def split(self, points):
        """The coefficients, eta and the spline weights of each point."""
        rest = np.exp(points[:, len(self.binary) :]).reshape(len(points), self.stratum.max() + 1, -1)
        return points[:, : len(self.binary)], rest[..., 0], rest[..., 1:]

    def likelihoods(self, beta, weights):
        risk, own = np.exp(beta @ self.covariates.T), weights[:, self.stratum]
        hazard, at_left, at_right = (
            risk * np.einsum("prk,rk->pr", own, basis)
            for basis in (self.heights, self.at_left, self.at_right)
        )
        censored = np.exp(-at_left) - np.exp(-at_right) * np.isfinite(self.right)
        return np.where(self.left == self.right, hazard * np.exp(-at_left), censored)

    def log_posterior(self, points):
        beta, eta, weights = self.split(points)
        on_beta = np.where(
            self.binary, self.ratio[0] * beta - self.ratio[1] * np.exp(beta), -(beta**2) / (2 * self.variance)
        )
        scaled = eta[..., None] * weights
        strata = eta.shape[1]
        prior = on_beta.sum(1) + (np.log(scaled) / strata - scaled).sum((1, 2))
        prior += (self.eta[0] / strata * np.log(eta) - self.eta[1] * eta).sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return prior + np.log(self.likelihoods(beta, weights)) @ self.freq

    def sample(self, walkers=400, steps=3_000):
        """Many short Metropolis chains side by side. The proposal is fixed after the first third."""
        random, kept = np.random.default_rng(1), []
        points = random.normal(0, 0.2, (walkers, self.size))
        density = self.log_posterior(points)
        for step in range(steps):
            if step < steps // 3 and step % 25 == 0:
                shape = np.linalg.cholesky(np.cov(points.T) * 4 / self.size)
            proposed = points + random.normal(size=points.shape) @ shape.T
            proposed_density = self.log_posterior(proposed)
            taken = np.log(random.random(walkers)) < proposed_density - density
            points[taken], density[taken] = proposed[taken], proposed_density[taken]
            if step >= steps // 3 and step % 20 == 0:
                kept.append(points.copy())
        return self.split(np.concatenate(kept))

    def criteria(self, beta, weights):
        """DIC and LPML, from all the draws at once."""
        logs = np.log(self.likelihoods(beta, weights))
        at_mean = np.log(self.likelihoods(beta.mean(0)[None], weights.mean(0)[None]))[0] @ self.freq
        lpml = (np.log(len(beta)) - logsumexp(-logs, axis=0)) @ self.freq
        return 2 * at_mean - 4 * (logs @ self.freq).mean(), lpml
