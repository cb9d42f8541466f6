"""Models as plain functions of the rows' weights. Nothing comes from sqlsurvey.

A family is only its log likelihood, and every derivative is numerical. The functions take many sets
of weights or coefficients at once, along the first axis.
"""

import numpy as np
from scipy.special import ndtr


def _expit(eta):
    return 1 / (1 + np.exp(-eta))


def _binary(y, mu):
    return y * np.log(mu) + (1 - y) * np.log(1 - mu)


# The mean given the linear predictor, the log likelihood, and the variance function.
GLMS = {
    "linear": (lambda eta: eta, lambda y, mu: -((y - mu) ** 2) / 2, np.ones_like),
    "logistic": (_expit, _binary, lambda mu: mu * (1 - mu)),
    "probit": (ndtr, _binary, lambda mu: mu * (1 - mu)),
    "poisson": (np.exp, lambda y, mu: y * np.log(mu) - mu, lambda mu: mu),
    "gamma": (np.exp, lambda y, mu: -y / mu - np.log(mu), np.square),
}


class OracleModel:
    """`x` starts with a column of ones. A categorical `y` is 0, 1 or 2."""

    def __init__(self, family, x, y, weight):
        self.family, self.x, self.y, self.weight = family, x, y, weight
        columns = x.shape[1]
        start = np.zeros({"multinomial": 2 * columns, "ordinal": columns + 1}.get(family, columns))
        start[-1] = family == "ordinal"
        if family in ("poisson", "gamma"):
            start[0] = np.log(y.mean())
        self.solution = self.refit(weight, start)

    def predict(self, beta, x):
        """Sets of coefficients by the response's levels, or just one mean, by rows."""
        if self.family == "multinomial":
            odds = np.exp(beta.reshape(len(beta), 2, -1) @ x.T)
            odds = np.concatenate([np.ones_like(odds[:, :1]), odds], axis=1)
            return odds / odds.sum(axis=1, keepdims=True)
        if self.family == "ordinal":
            up_to = _expit(beta[:, -2:, None] - (beta[:, :-2] @ x[:, 1:].T)[:, None])
            return np.diff(up_to, axis=1, prepend=0, append=1)
        return GLMS[self.family][0](beta @ x.T)[:, None]

    def log_likelihood(self, beta, weights):
        predicted = self.predict(beta, self.x)
        if self.family in GLMS:
            rows = GLMS[self.family][1](self.y, predicted[:, 0])
        else:
            rows = np.log(predicted[:, self.y.astype(int), np.arange(len(self.y))])
        return (weights * rows).sum(axis=1)

    def gradient(self, beta, weights):
        # A step along the imaginary axis gives a derivative with no subtraction to round.
        steps = 1e-30j * np.eye(beta.shape[1])
        return 1e30 * np.imag([self.log_likelihood(beta + step, weights) for step in steps]).T

    def information(self, beta, weight):
        steps = 1e-5 * np.eye(len(beta))
        return (self.gradient(beta - steps, weight) - self.gradient(beta + steps, weight)) / 2e-5

    def refit(self, weight, start):
        beta = start
        for _ in range(30):
            gradient = self.gradient(beta[None], weight)[0]
            step = np.linalg.solve(self.information(beta, weight), gradient)
            beta = beta + step
            if abs(step).max() < 1e-10:
                return beta
        raise AssertionError("The oracle does not converge.")

    def nearby(self, weights):
        """The coefficients under weights that are close to the sample's.

        Probit and gamma models have the expected information in their variance, so theirs is the
        derivative of one step of Fisher's scoring. For the others it is that of the solution.
        """
        information, rounds = self.information(self.solution, self.weight), 2
        if self.family in ("probit", "gamma"):
            mean, _, variance = GLMS[self.family]
            eta = self.x @ self.solution
            slope = 1e30 * mean(eta + 1e-30j).imag
            information = self.x.T * (self.weight * slope**2 / variance(mean(eta))) @ self.x
            rounds = 1
        beta = self.solution[None]
        for _ in range(rounds):
            beta = beta + np.linalg.solve(information, self.gradient(beta, weights).T).T
        return beta

    def margins(self, beta, weights, settings):
        """The mean prediction under each design matrix in `settings`."""
        share = (weights / weights.sum(axis=-1, keepdims=True)).reshape(-1, 1, len(self.y))
        return np.hstack([(self.predict(beta, x) * share).sum(axis=2) for x in settings])


def expected_rows(design, inside, model, function):
    """The estimate and se of each number that `function(coefficients, weights)` gives.

    `design` is a design's oracle, and `inside` marks the model's rows.
    """
    [values] = function(model.solution[None], model.weight[None])
    if hasattr(design, "replicates"):
        found = {
            id(w): function(model.refit(w[inside], model.solution)[None], w[None, inside])[0]
            for w in (design.final, *design.replicates)
        }
        variances = [
            design.spread(None, inside, lambda w, n=n: found[id(w)][n]) for n in range(len(values))
        ]
    else:
        steps = 1e-3 * np.eye(inside.sum())
        up, down = (function(model.nearby(w), w) for w in model.weight + np.array([steps, -steps]))
        scores = np.zeros((len(inside), len(values)))
        scores[inside] = (up - down) / 2e-3
        variances = [design.spread(column, inside, None) for column in scores.T]
    return [
        {"estimate": float(value), "se": float(variance**0.5), "n": int(inside.sum())}
        for value, variance in zip(values, variances, strict=True)
    ]
