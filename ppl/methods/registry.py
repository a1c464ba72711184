"""The methods that ppl has, and how "auto" chooses among them."""

from dataclasses import replace
from typing import Any

from ppl.adaptation import constants
from ppl.analysis.structure.algebra import Unsuited
from ppl.errors import InferenceError
from ppl.mcmc.request import Request
from ppl.mcmc.workers import Workers
from ppl.methods.batched.method import BatchedMethod
from ppl.methods.interface import Method, Tuned
from ppl.methods.mixture.method import MixtureMethod
from ppl.methods.nuts.method import HamiltonianMethod
from ppl.methods.particle.method import ParticleMethod

# In the order in which "auto" tries them: the likeliest to win comes first.
METHODS: dict[str, Method] = {}


def register(method: Method) -> None:
    METHODS[method.name] = method


register(BatchedMethod())
register(ParticleMethod())
register(HamiltonianMethod())
register(MixtureMethod())


def sampler_names() -> list[str]:
    return list(dict.fromkeys(name for method in METHODS.values() for name in method.samplers))


def _is_good_enough(tuned: Tuned, request: Request) -> bool:
    time, work = tuned.autocorrelation_time, tuned.cost * request.effective
    return (
        request.filter != "auto"
        or time <= constants.QUICK_TIME
        or (time <= constants.SLOW_TIME and work <= constants.WORTH_COMPARING)
    )


def tune_best(kind: str, problem: Any, request: Request, seed: int, workers: Workers) -> tuple[Method, Tuned]:
    """Tune the methods that apply, in turn, and take the one with the least predicted cost."""
    best: tuple[Method, Tuned] | None = None
    notes, reasons = [], []
    for method in (method for method in METHODS.values() if method.kind == kind):
        if best and _is_good_enough(best[1], request):
            break
        try:
            if obstacle := method.obstacle(problem, request):
                raise Unsuited(obstacle)
            tuned = method.tune(problem, request, seed, workers)
        except Unsuited as reason:
            notes += [] if best else method.passed_over(request, str(reason))
            reasons.append(f"{method.name}: {reason}")
            continue
        except InferenceError:
            if best and best[1].settled:
                continue
            raise
        if best and (best[1].cost < tuned.cost or not tuned.settled):
            continue
        if best:
            ratio = best[1].cost / tuned.cost
            notes += best[0].passed_over(request, f"an effective sample would cost {ratio:.2g} times as much")
        best = method, tuned
    if best is None:
        raise InferenceError(
            f'No method can fit this model as asked ({"; ".join(reasons)}). Use sampler="auto".'
        )
    method, tuned = best
    return method, replace(tuned, plan=replace(tuned.plan, notes=(*notes, *tuned.plan.notes)))
