"""The methods that ppl has, and how "auto" chooses among them."""

import logging
import math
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

METHODS: dict[str, Method] = {}


def register(method: Method) -> None:
    METHODS[method.name] = method


register(BatchedMethod())
register(ParticleMethod())
register(HamiltonianMethod())
register(MixtureMethod())


def sampler_names() -> list[str]:
    return list(dict.fromkeys(name for method in METHODS.values() for name in method.samplers))


def _is_good_enough(tuned: Tuned, request: Request, next_guess: float) -> bool:
    time, work = tuned.autocorrelation_time, tuned.cost * request.effective
    if request.filter != "auto" or math.inf > next_guess > max(
        constants.AFFORDABLE, constants.MOST_DEARER * work
    ):
        return True
    quick = time <= constants.QUICK_TIME or (
        time <= constants.SLOW_TIME and work <= constants.WORTH_COMPARING
    )
    return quick and work <= max(next_guess, constants.WORTH_COMPILING) and not tuned.provisional


def _with_a_sampler_that_applies(
    methods: list[Method], problem: Any, request: Request
) -> tuple[Request, list[str]]:
    """The request, or if the model rules its sampler out, one for any sampler, with the reason."""
    for method in methods:
        if request.sampler in method.samplers and (reason := method.unfit_model(problem, request)):
            logging.getLogger("ppl").warning(
                'sampler="%s" cannot fit this model: %s.', request.sampler, reason
            )
            return replace(request, sampler="auto"), method.passed_over(request, reason)
    return request, []


def tune_best(kind: str, problem: Any, request: Request, seed: int, workers: Workers) -> tuple[Method, Tuned]:
    """Tune the methods that apply, from the least guessed work on, and take the one with the least predicted cost."""
    best: tuple[Method, Tuned] | None = None
    methods = [method for method in METHODS.values() if method.kind == kind]
    (request, notes), reasons = _with_a_sampler_that_applies(methods, problem, request), []
    guesses = {method: method.guessed_work(problem, request) for method in methods}
    for method in sorted(methods, key=guesses.__getitem__):
        if best and _is_good_enough(best[1], request, guesses[method]):
            break
        if best and best[1].separate_modes > 1 and not method.crosses_modes:
            continue
        try:
            if obstacle := method.obstacle(problem, request):
                raise Unsuited(obstacle)
            tuned = method.tune(problem, request, seed, workers)
        except Unsuited as reason:
            notes += [] if best else method.passed_over(request, str(reason))
            reasons.append(f"{method.name}: {reason}")
            continue
        except InferenceError:
            if best and (best[1].settled or best[1].provisional):
                continue
            raise
        if best and (not tuned.settled or (best[1].cost < tuned.cost and not best[1].provisional)):
            continue
        if best and best[1].provisional:
            notes += best[0].passed_over(request, best[1].provisional)
        elif best:
            ratio = best[1].cost / tuned.cost
            notes += best[0].passed_over(request, f"an effective sample would cost {ratio:.2g} times as much")
        best, request = (method, tuned), replace(request, starts=tuned.starts or request.starts)
    if best is None:
        raise InferenceError(
            f'No method can fit this model as asked ({"; ".join(reasons)}). Use sampler="auto".'
        )
    method, tuned = best
    return method, replace(
        tuned, plan=replace(tuned.plan, notes=tuple(dict.fromkeys([*notes, *tuned.plan.notes])))
    )
