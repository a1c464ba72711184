"""Saves a small fit of every sampler, scheme and filter, in a folder named for the version of ppl that runs it.

Run it once for each release, with that release installed: `python tests/saved/make.py`. The files are compressed,
since a small NetCDF file is nearly all padding. `recorded.json` has each one's plan and summary.
"""

import json
import lzma
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import ppl

LEVEL = """
tau ~ Gamma(3, rate=2)
x[1] ~ Normal(0, sd=2)
x[t] ~ Normal(0.8 * x[t-1], precision=tau)
observe y[t] ~ Normal(x[t], sd=0.7)
"""
VOLATILITY = LEVEL.replace("Normal(x[t], sd=0.7)", "Normal(0, sd=exp(x[t]))")
OUTLIERS = """
s ~ Uniform(0.09, 0.11)
x[1] ~ Normal(0, 0.1)
v[1] ~ Normal(0.02 + 0.7 * x[1], s)
v[t] ~ Normal(0.02 + 0.7 * v[t-1], s)
x[t] = v[t-1]
observe y[t] ~ StudentT(4, x[t], 0.02)
"""
REGIMES = """
a ~ Normal(0.5, 1)
input u[t]
s[0] ~ Bernoulli(0.3)
s[t] ~ Bernoulli(expit(a * u[t] + 2 * s[t-1] - 1))
level[t] = 1.5 * s[t] - s[t-1]
observe y[t] ~ Normal(level[t], 0.8)
"""
DECAY = """
n ~ Binomial(3, 0.4)
x[1] ~ Gamma(3, rate=1)
x[t] = sqrt(x[t-1]) + n
observe y[t] ~ Poisson(x[t])
"""
MIXTURE = (
    "a ~ Gamma(2, rate=1)\nx[i] ~ CRP(a)\nm[k] ~ Normal(0, 2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)"
)
Y = [2.0, 1.6, None, -0.6, 0.3, 2.4]
GENOTYPES = "A B\nann 1 2 7 7\nbob 1 1 7 8\ncat 3 3 9 -9\ndan 3 2 9 9\n"
BOOTSTRAP = {"sampler": "pmmh", "filter": "bootstrap"}
SETTINGS = {"draws": 12, "chains": 2, "seed": 1}

FITS = {
    "kalman": (LEVEL, Y, {}),
    "kalman_pseudo": (LEVEL, Y, {"scheme": "pseudo"}),
    "kalman_initial": (LEVEL, Y, {"scheme": "initial"}),
    "forward": (REGIMES, {"y": [1.2, None, -0.9, 0.6], "u": [1.0, -2.0, 0.5, 2.0]}, {}),
    "single_pass": (DECAY, [5, 2, 4], {}),
    "nuts_joint": (VOLATILITY, Y, {"sampler": "nuts"}),
    "nuts_kalman": (LEVEL, Y, {"sampler": "nuts"}),
    "twisted": (VOLATILITY, Y, {}),
    "twisted_pseudo": (VOLATILITY, Y, {"scheme": "pseudo"}),
    "twisted_forks": (OUTLIERS, [0.0, 0.05, 0.56, 0.1], {"filter": "twisted"}),
    "twisted_forks_pseudo": (OUTLIERS, [0.0, 0.05, 0.56, 0.1], {"filter": "twisted", "scheme": "pseudo"}),
    "adapted": (LEVEL, Y, {"scheme": "parameters", "sampler": "pmmh", "filter": "adapted"}),
    "adapted_gibbs": (LEVEL, Y, {"scheme": "pseudo", "sampler": "gibbs", "filter": "adapted"}),
    "bootstrap_parameters": (LEVEL, Y, BOOTSTRAP | {"scheme": "parameters"}),
    "bootstrap_initial": (LEVEL, Y, BOOTSTRAP | {"scheme": "initial"}),
    "bootstrap_none": (LEVEL, Y, BOOTSTRAP | {"scheme": "none"}),
    "bootstrap_pseudo_no_states": (LEVEL, Y, BOOTSTRAP | {"scheme": "pseudo", "states": False}),
    "correlated_pmmh": (LEVEL, Y, BOOTSTRAP | {"scheme": "pseudo"}),
    "correlated_gibbs": (LEVEL, Y, BOOTSTRAP | {"scheme": "pseudo", "sampler": "gibbs"}),
    "learning_pmmh": (LEVEL, Y, {"scheme": "pseudo", "sampler": "pmmh", "filter": "learning"}),
    "learning_gibbs": (LEVEL, Y, {"scheme": "pseudo", "sampler": "gibbs", "filter": "learning"}),
    "gibbs_pseudo": (LEVEL, Y, BOOTSTRAP | {"scheme": "pseudo", "sampler": "gibbs", "thin": 2}),
    "gibbs_parameters": (
        LEVEL,
        Y,
        BOOTSTRAP | {"scheme": "parameters", "sampler": "gibbs", "rejuvenate": False},
    ),
    "mixture_collapsed": (MIXTURE, Y, {"scheme": "collapsed"}),
    "mixture_pseudo_pmmh": (MIXTURE, Y, {"scheme": "pseudo", "sampler": "pmmh"}),
    "mixture_pseudo_gibbs": (MIXTURE, Y, {"scheme": "pseudo", "sampler": "gibbs"}),
    "mixture_parameters_pmmh": (MIXTURE, Y, {"scheme": "parameters", "sampler": "pmmh"}),
    "mixture_parameters_gibbs": (MIXTURE, Y, {"scheme": "parameters", "sampler": "gibbs", "states": False}),
    "mixture_both_moves": (MIXTURE, Y, {"sampler": "gibbs"}),
    "mixture_genotypes": ("population_structure", GENOTYPES, {}),
    "dates": (LEVEL, {"date": [f"2020-03-0{day}" for day in range(1, 7)], "y": Y}, {}),
    "dates_before_1677": (LEVEL, {"date": [f"1665-06-0{day}" for day in range(1, 7)], "y": Y}, {}),
}
# Each is stopped after its first segment. Repeating the call resumes it.
CHECKPOINTS = {
    "checkpoint_twisted": (VOLATILITY, Y, {"draws": None, "ess": 50}),
    "checkpoint_gibbs": (LEVEL, Y, {"scheme": "pseudo", "sampler": "gibbs", "init": {"tau": 1.0}}),
    "checkpoint_mixture": (MIXTURE, Y, {}),
}


def fitted(name, folder, **more):
    text, data, settings = (FITS | CHECKPOINTS)[name]
    if isinstance(data, str):
        (path := folder / "people.str").write_text(data)
        data = ppl.read_genotypes(path, population=False)
    return ppl.infer(ppl.parse(text) if "~" in text else text, data, **SETTINGS | settings | more)


def _forcing(name):
    """Tuning makes these choices only on larger problems, and no keyword asks for them."""
    from ppl.execution import sampling
    from ppl.methods.mixture import selection as for_mixtures
    from ppl.methods.particle import selection

    if name.startswith("correlated"):
        conditioning = selection.Conditioning("pseudo", (2.0, 2.0), correlated=True)
        choice = selection.Choice(conditioning, name.partition("_")[2], 3, 1.0, 1.0)
        return mock.patch.object(selection.Selection, "choose", lambda _: choice)
    if name == "mixture_both_moves":
        return mock.patch.object(for_mixtures.Selection, "_best", lambda self: self._trials[0])
    segment = sampling.Sampling._segment

    def only_once(self):
        if self.snapshot.progress.done:
            raise KeyboardInterrupt
        with mock.patch.object(sampling, "SEGMENT_WORK", 5 * self._job.sampler.work):
            segment(self)

    return mock.patch.object(sampling.Sampling, "_segment", only_once if name in CHECKPOINTS else segment)


def main():
    target, recorded = Path(__file__).with_name(ppl.__version__), {}
    target.mkdir()
    warnings.simplefilter("ignore", ppl.ConvergenceWarning)
    for name in FITS | CHECKPOINTS:
        with tempfile.TemporaryDirectory() as folder, _forcing(name):
            fit = fitted(name, Path(folder), checkpoint=(path := Path(folder, "fit.nc")))
            (target / f"{name}.nc.xz").write_bytes(lzma.compress(path.read_bytes()))
        plan = {key: value for key, value in vars(fit.plan).items() if isinstance(value, str | int)}
        recorded[name] = {"plan": plan, "summary": fit.summary().to_dict("split")}
        print(name, plan, fit.plan.notes[:1], flush=True)
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(item)}" for name, item in recorded.items())
    (target / "recorded.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
