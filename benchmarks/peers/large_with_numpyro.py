"""NumPyro's NUTS on the models of `gradients.py`, run as ../shared/probes/numpyro_models.py runs its own.

Usage: python large_with_numpyro.py TASK ANSWER
"""

import contextlib
import io
import json
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.append(str(Path(__file__).resolve().parents[3] / "shared" / "probes"))

# It sets the precision and the devices, so it comes before JAX.
from numpyro_models import phosphorus, run

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import deterministic, distributions, factor, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS
from protocol import peak_megabytes

Normal, HalfNormal, Uniform = distributions.Normal, distributions.HalfNormal, distributions.Uniform


def _diamond_priors(table: pd.DataFrame) -> tuple[Any, Any, np.ndarray]:
    """The coefficients with the intercept last, the noise's sd, and the design matrix."""
    x = table.drop(columns="y").to_numpy()
    b = sample("b", Normal().expand([x.shape[1]]))
    intercept = sample("Intercept", distributions.StudentT(3, 8, 10))
    sigma = sample("sigma", distributions.FoldedDistribution(distributions.StudentT(3, 0, 10)))
    return jnp.append(b, intercept), sigma, np.c_[x, np.ones(len(x))]


def diamonds_by_row(table: pd.DataFrame) -> None:
    coefficients, sigma, design = _diamond_priors(table)
    sample("_y", Normal(design @ coefficients, sigma), obs=table["y"].to_numpy())


def diamonds_compressed(table: pd.DataFrame) -> None:
    """The rows are replaced by their triangular factor, which gives the same sum of squares."""
    coefficients, sigma, design = _diamond_priors(table)
    root = np.linalg.qr(np.c_[design, table["y"]], mode="r")
    errors = root[:, :-1] @ coefficients - root[:, -1]
    factor("_y", -len(table) * jnp.log(sigma) - errors @ errors / sigma**2 / 2)


def _earlier(values: Any, lag: int = 1) -> Any:
    return jnp.concatenate([jnp.zeros_like(values[:lag]), values[:-lag]])


def _later(values: Any, lead: int = 1) -> Any:
    return jnp.concatenate([values[lead:], jnp.zeros_like(values[:lead])])


def _factor_terms(y: np.ndarray) -> tuple[Any, Any, tuple[Any, Any, Any]]:
    """The joint log density as c + h·f - f'Qf / 2 in the factor f. Returns c, h, and Q's three bands.

    Subtracting rho times the row before makes the errors independent.
    """
    rows, series = y.shape
    r1, r2 = sample("r1", Uniform(-1, 1)), sample("r2", Uniform(-1, 1))
    rho, sig = sample("rho", Uniform(-1, 1).expand([series])), sample("sig", HalfNormal(1).expand([series]))
    # The sign is fixed afterwards, so that no chain is caught with the others' signs against the first.
    lam = sample("_lam", Normal().expand([series]))
    deterministic("lam", lam * jnp.sign(lam[0]))
    # The factor's innovations, by their coefficients at lags 0, 1 and 2. The first two make it stationary.
    root, rest = jnp.sqrt(1 - r2**2), jnp.ones(rows - 2)
    now = jnp.r_[root * jnp.sqrt(1 - r1**2), root, rest]
    once, twice = jnp.r_[0, -r1 * root, -r1 * (1 - r2) * rest], jnp.r_[0, 0, -r2 * rest]
    first, loading, lagged = jnp.sqrt(1 - rho**2), lam / sig, -rho * lam / sig
    head, tail = y[0] * first / sig, (y[1:] - rho * y[:-1]) / sig
    each = jnp.ones(rows - 1)
    pull = jnp.r_[head @ (first * loading), tail @ loading] + jnp.r_[tail @ lagged, 0]
    diagonal = now**2 + _later(once**2) + _later(twice**2, 2) + jnp.r_[lagged @ lagged * each, 0]
    diagonal += jnp.r_[jnp.sum((first * loading) ** 2), loading @ loading * each]
    below = now * once + _later(once * twice) + jnp.r_[0, loading @ lagged * each]
    scales = jnp.log(now[:2]).sum() + jnp.log(first).sum() - rows * jnp.log(sig).sum()
    return scales - (head @ head + jnp.sum(tail**2)) / 2, pull, (diagonal, below, now * twice)


def factor_integrated(data: dict[str, np.ndarray]) -> None:
    """The factor is integrated out by a banded Cholesky factor, which is far cheaper than a Kalman filter."""
    constant, pull, bands = _factor_terms(data["y"])

    def row(state: Any, given: Any) -> tuple[Any, Any]:
        (pivot, old_pivot, link, solved, old_solved), (wanted, diagonal, below, further) = state, given
        far = further / old_pivot
        near = (below - far * link) / pivot
        own = jnp.sqrt(diagonal - near**2 - far**2)
        found = (wanted - near * solved - far * old_solved) / own
        return (own, pivot, near, found, solved), (own, found)

    pivots, solved = jax.lax.scan(row, (1.0, 1.0, 0.0, 0.0, 0.0), (pull, *bands))[1]
    factor("_y", constant - jnp.log(pivots).sum() + solved @ solved / 2)


def factor_sampled(data: dict[str, np.ndarray]) -> None:
    """The factor is sampled as it is, since so many series pin it down."""
    constant, pull, (diagonal, below, further) = _factor_terms(data["y"])
    f = sample("_f", Normal().expand([len(pull)]).mask(False))
    factor("_y", constant + f @ (pull - diagonal * f / 2 - below * _earlier(f) - further * _earlier(f, 2)))


def _poisson(data: dict[str, np.ndarray], centred_level: bool) -> None:
    """The coefficients are centred, since the data pin them down."""
    x, y = data["x"], data["y"]
    mu, tau, drift = (
        sample("mu", Normal(0, 0.1)),
        sample("tau", HalfNormal(0.1)),
        sample("drift", HalfNormal(0.1)),
    )
    b = sample("b", Normal(mu, tau).expand([x.shape[1]]))
    if centred_level:
        level = np.log(y.mean()) + sample("_level", Normal(0, 0.1).expand([len(y)]).mask(False))
        factor("_steps", Normal(0, drift).log_prob(jnp.diff(level)).sum())
    else:
        # The mean level stands in for the first, which the data would tie to every step.
        walk = drift * jnp.r_[0, jnp.cumsum(sample("_steps", Normal().expand([len(y) - 1])))]
        level = sample("_mean", Normal(np.log(y.mean()), 0.1).mask(False)) + walk - walk.mean()
    log_rate = level + x @ b
    factor("_y", Normal(0, 3).log_prob(level[0]) + y @ log_rate - jnp.exp(log_rate).sum())


FORMS = {
    "phosphorus": {"non-centred": phosphorus},
    "diamonds": {"compressed": diamonds_compressed, "by row": diamonds_by_row},
    "factor": {"integrated": factor_integrated, "sampled": factor_sampled},
    "poisson": {
        "non-centred": lambda data: _poisson(data, False),
        "centred": lambda data: _poisson(data, True),
    },
}


def timed(model: Any, data: Any, draws: int, warmup: int, dense: bool) -> tuple[Any, float, float, str]:
    """The draws, the seconds in all and after the warm-up, and what `run` says of them."""
    clock: dict[int, list[float]] = {warmup: [], warmup + draws: []}

    def note(iteration: Any) -> None:
        clock[int(iteration)].append(time.perf_counter())

    class Clocked(NUTS):
        def sample(self, *arguments: Any) -> Any:
            state = super().sample(*arguments)
            is_noted = (state.i == warmup) | (state.i == warmup + draws)
            jax.lax.cond(is_noted, lambda: jax.debug.callback(note, state.i), lambda: None)
            return state

    with mock.patch("numpyro_models.NUTS", Clocked), contextlib.redirect_stdout(io.StringIO()) as printed:
        found, rate = run(model, data, draws, warmup, dense)
    least = min(np.nanmin(effective_sample_size(values)) for values in found.values())
    began, ended = map(np.mean, clock.values())
    return found, float(least / rate), float(ended - began), printed.getvalue().strip()


def main() -> None:
    task = json.loads(Path(sys.argv[1]).read_text())
    model, path = FORMS[task["model"]][task["form"]], task["data"]
    data = dict(np.load(path)) if path.endswith(".npz") else pd.read_csv(path)
    found, seconds, sampling, said = timed(model, data, task["length"], task["warmup"], task["dense"])
    np.savez(task["draws"], **found)
    answer = {"seconds": seconds, "tuning": max(seconds - sampling, 0.0), "megabytes": peak_megabytes()}
    method = f"{task['form']}, {'dense' if task['dense'] else 'diagonal'} mass"
    Path(sys.argv[2]).write_text(json.dumps(answer | {"method": method, "remarks": [said]}))


if __name__ == "__main__":
    main()
