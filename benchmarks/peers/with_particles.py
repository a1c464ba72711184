"""The bootstrap filter and PMMH of particles, on unconstrained parameters."""

import time
from typing import Any

import numpy as np
import particles
from particles import distributions as laws
from particles import mcmc
from particles import state_space_models as models
from protocol import serve, timed_filter
from scipy import special, stats


class Volatility(models.StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return laws.Normal(self.gamma * xp, self.beta_x**-0.5)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return laws.Normal(0.0, np.exp(x) * self.beta_y**-0.5)


class Level(models.StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal(1000.0, 500.0)

    def PX(self, t: int, xp: Any) -> Any:
        return laws.Normal(xp, self.beta_x**-0.5)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return laws.Normal(x, self.beta_y**-0.5)


class Counts(models.StateSpaceModel):
    def PX0(self) -> Any:
        return laws.Normal(self.mu, self.sigma / np.sqrt(1 - self.phi**2))

    def PX(self, t: int, xp: Any) -> Any:
        return laws.Normal(self.mu + self.phi * (xp - self.mu), self.sigma)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return laws.Poisson(np.exp(x))


class Day(laws.ProbDist):
    """Four steps of the epidemic, from (susceptible, infected)."""

    dim = 2

    def __init__(self, model: Any, before: Any) -> None:
        self.model, self.before = model, before

    def rvs(self, size: int) -> Any:
        susceptible, infected = np.broadcast_to(self.before, (size, 2)).T
        for _ in range(4):
            caught = np.random.binomial(susceptible, -np.expm1(-self.model.beta * infected / 763 / 4))
            recovered = np.random.binomial(infected, -np.expm1(-self.model.g / 4))
            susceptible, infected = susceptible - caught, infected + caught - recovered
        return np.column_stack([susceptible, infected])


class Reports(laws.ProbDist):
    def __init__(self, mean: Any) -> None:
        self.mean = mean

    def logpdf(self, x: Any) -> Any:
        return stats.nbinom.logpmf(x, 20, 20 / (20 + self.mean))


class Epidemic(models.StateSpaceModel):
    def PX0(self) -> Any:
        return Day(self, np.array([762, 1]))

    def PX(self, t: int, xp: Any) -> Any:
        return Day(self, xp)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return Reports(self.rho * x[:, 1] + 0.1)


class Unconstrained(laws.ProbDist):
    """A scipy prior on the log scale if it is positive, and on the logit scale if it has two bounds."""

    def __init__(self, prior: Any) -> None:
        self.prior, (self.lower, self.upper) = prior, prior.support()

    def value(self, position: Any) -> Any:
        if self.upper < np.inf:
            return self.lower + (self.upper - self.lower) * special.expit(position)
        return np.exp(position) if self.lower == 0 else position

    def logpdf(self, x: Any) -> Any:
        slope = -np.logaddexp(0, x) - np.logaddexp(0, -x) if self.upper < np.inf else x * (self.lower == 0)
        return self.prior.logpdf(self.value(x)) + slope


SD = 0.1**0.5
MODELS = {
    "sv_gbp": (
        Volatility,
        [stats.truncnorm(-1.9 / SD, 0.1 / SD, 0.9, SD), stats.gamma(1, scale=100), stats.gamma(1)],
    ),
    "nile": (Level, [stats.gamma(2, scale=1 / 2000), stats.gamma(2, scale=1 / 20000)]),
    "poisson": (Counts, [stats.norm(np.log(5)), stats.beta(8, 2), stats.lognorm(0.5, scale=0.25)]),
    "flu": (Epidemic, [stats.gamma(4, scale=1 / 2), stats.gamma(4, scale=1 / 8), stats.beta(9, 1)]),
}


def filter(task: dict[str, Any]) -> dict[int, Any]:
    model = models.Bootstrap(ssm=MODELS[task["model"]][0](**task["values"]), data=task["y"])

    def run(count: int) -> float:
        algorithm = particles.SMC(fk=model, N=count, collect="off")
        algorithm.run()
        return algorithm.logLt

    return {count: timed_filter(lambda count=count: run(count)) for count in task["particles"]}


def draw(task: dict[str, Any]) -> dict[str, Any]:
    np.random.seed(task["seed"])
    model, priors = MODELS[task["model"]]
    scales = dict(zip(task["values"], map(Unconstrained, priors), strict=True))
    chain = mcmc.PMMH(
        niter=1_000_000,
        ssm_cls=lambda **at: model(**{name: scale.value(at[name]) for name, scale in scales.items()}),
        prior=laws.StructDist(scales),
        data=task["y"],
        Nx=task["particles"],
        adaptive=False,
        rw_cov=np.array(task["covariance"]),
    )
    # The library sorts the parameters by name.
    order = [list(scales).index(name) for name in np.dtype(chain.prior.dtype).names]
    chain.L = np.linalg.cholesky(np.array(task["covariance"])[np.ix_(order, order)])
    chain.theta0 = np.array([tuple(np.array(task["start"])[order])], chain.prior.dtype)
    start = time.perf_counter()
    chain.step0()
    compiling, done, start = time.perf_counter() - start, 1, time.perf_counter()
    while (seconds := time.perf_counter() - start) < task["seconds"]:
        chain.step(done)
        done += 1
    draws = {name: scale.value(chain.chain.theta[name][None, :done]) for name, scale in scales.items()}
    return {"draws": draws, "seconds": seconds, "compiling": compiling}


serve(filter=filter, sample=draw)
