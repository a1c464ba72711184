"""`likelihood`: the log-likelihood as a function to call many times."""

import math
import uuid
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl import arguments
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import SEVERAL_MODES, passed_over
from ppl.api.filtering import bound_for_filter, require_parameters
from ppl.errors import ConvergenceWarning, InferenceError
from ppl.language.program import Program
from ppl.models.binding import from_stored
from ppl.models.bound import Bound
from ppl.models.filtering import MAY_MISS_MODES, MOST_VARIANCE, TOO_NOISY
from ppl.models.fixed import checked_fixed, element_labels, fixed_notes, refuse_clashes
from ppl.models.model import ModelLike, as_model
from ppl.models.unknowns import ValueReader, by_unknown, require_drawable, values_for

if TYPE_CHECKING:
    from ppl.models.slopes import ValueGradient

USUAL_PARTICLES = 1000


class LogLikelihood:
    """The log-likelihood of a model's data, as `ppl.likelihood` returns it. Make one for each thread.

    It can be pickled for another process, where it has random numbers of its own that no seed fixes.

    Attributes:
        filter: the one that runs.
        notes: why that is not the one that was asked for, or is in doubt.
    """

    def __init__(
        self, bound: Bound, asked: str, particles: int, seed: int, fixed: Mapping[str, float]
    ) -> None:
        """The `fixed` values are passed to the filter with the others, so no code is compiled for them."""
        self._bound, self._asked, self._particles = bound, asked, particles
        self._chain = bound.problem.new_chain(np.random.SeedSequence(seed))
        self._key = uuid.uuid4().hex
        self._reader: ValueReader | None = None
        self._gradient: ValueGradient | None = None
        self._fixed, self._held = fixed, values_for(bound.program, "fixed", fixed)
        self._repeated: dict[int, float] = {}  # the fixed elements of the arrays in params
        parameters = (index for index, item in enumerate(bound.program.unknowns) if item.is_parameter)
        self._choose(asked, sorted({*parameters, *self._held}))

    def _choose(self, asked: str, given: list[int], *notes: str) -> None:
        self._likelihood, own = self._bound.likelihood(asked, given, self._particles)
        self._given, self._examined = given, False
        self.filter, self.notes = self._likelihood.name, (*notes, *own)

    def _reader_for(self, params: Any) -> ValueReader:
        program, values = self._bound.program, self._bound.problem.stand_ins.copy()
        refuse_clashes(
            "params", params, {**self._bound.fixed, **self._fixed}, element_labels(program, self._held)
        )
        values[list(self._held)] = list(self._held.values())
        reader = ValueReader(program, params, values)
        given = sorted({*reader.given, *self._held})
        require_parameters(program, given)
        if given != self._given:
            self._choose(self._asked, given)
        if self.filter != "exact":
            require_drawable(program, given)
        elements = by_unknown(program, "fixed", self._fixed)
        self._repeated = {index: elements[index] for index in reader.given if index in elements}
        return reader

    def _require_fixed_values(self, params: Any) -> None:
        given = by_unknown(self._bound.program, "params", params)
        for index, value in self._repeated.items():
            if given[index] != value:
                label = element_labels(self._bound.program)[index]
                raise InferenceError(
                    f"params gives {label} = {given[index]!r}, but it is fixed at {value!r}. "
                    "Give it that value, or name only the free elements."
                )

    @property
    def exact(self) -> bool:
        """Whether the result is free of noise."""
        return self._likelihood.exact

    def _checked_reader(self, params: Any) -> ValueReader:
        if self._reader is None or not self._reader.fits(params):
            # If these names are refused, the last reader may no longer suit the filter.
            self._reader = self._gradient = None
            self._reader = self._reader_for(params)
        if self._repeated:
            self._require_fixed_values(params)
        return self._reader

    def __call__(self, params: Mapping[str, Any]) -> float:
        """The log-likelihood, or the log of an unbiased estimate of it. It is -inf outside a prior's fixed bounds."""
        if (values := self._checked_reader(params).read(params)) is None:
            return -math.inf
        result = self._likelihood.log_likelihood(self._chain, values)
        # Whether a twisted filter suits the model depends on the data, so its first run is examined.
        if not self._examined and result > -math.inf:
            self._examined = True
            if (doubtful := self._likelihood.may_miss_modes()) and self._asked == "auto":
                self._choose("adapted", self._given, passed_over("auto", SEVERAL_MODES))
                return self(params)
            self.notes += (MAY_MISS_MODES,) * doubtful
        if (
            not self.exact
            and TOO_NOISY not in self.notes
            and self._likelihood.last_variance() > MOST_VARIANCE
        ):
            self.notes += (TOO_NOISY,)
            warnings.warn(
                f"At {dict(params)}, {TOO_NOISY}. This is said only once.", ConvergenceWarning, stacklevel=2
            )
        return result

    def gradient(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The derivatives of an exact log-likelihood, under the names and in the shapes of `params`.

        A Dirichlet or a matrix gets the derivatives by its elements as the model reads them, so their products with
        any valid change add up to the change in the log-likelihood. A symmetric matrix's are symmetric, and an element
        that is given without its mirror image stands for both. At a bound of its prior a derivative is one-sided.
        A fixed element gets 0, and a discrete parameter NaN. Where the log-likelihood is -inf, all are NaN.

        >>> loglik.gradient({"beta_x": 7e-4, "beta_y": 7e-5})["beta_x"]
        """
        reader = self._checked_reader(params)
        self._gradient = self._gradient or self._gradient_for(reader)
        slopes = None if (values := reader.read(params)) is None else self._gradient(values)
        if slopes is None or not self._examined:
            # A call raises for any mistake in the model, and for a first state that the data leave undetermined.
            self(params)
        return reader.shaped(np.full(reader.cell_count, math.nan) if slopes is None else slopes)

    def _gradient_for(self, reader: ValueReader) -> "ValueGradient":
        from ppl.likelihoods.batched.likelihood import BatchLikelihood
        from ppl.models.slopes import ValueGradient

        without = 'Use a method that needs no gradient, such as ppl.infer or scipy\'s "Nelder-Mead".'
        if not (self.exact and isinstance(self._likelihood, BatchLikelihood)):
            cause, remedy = self._bound.why_inexact(self._given)
            raise InferenceError(
                f"The {self.filter} filter's log-likelihood is a noisy estimate, so it has no gradient{cause}. "
                f"{remedy or without}"
            )
        try:
            return ValueGradient(self._likelihood, self._chain, reader, self._held)
        except Unsuited as reason:
            raise InferenceError(f"This log-likelihood has no gradient: {reason}. {without}") from None

    def __reduce__(self) -> tuple[object, ...]:
        return _in_this_process, (self._key, self._bound.stored(), self._asked, self._particles, self._fixed)

    def __repr__(self) -> str:
        size = "" if self.exact else f" with {self._particles:,} particles"
        lines = [
            f"The log-likelihood of {self._bound.program.source.filename}, by the {self.filter} filter{size}"
        ]
        return "\n".join(
            lines
            + [f"note: {note}" for note in (*fixed_notes({**self._bound.fixed, **self._fixed}), *self.notes)]
        )


# The last copy that came from a pickle. A pool of processes sends the same one again for every batch of calls.
_copies: dict[str, LogLikelihood] = {}


def _in_this_process(
    key: str, stored: Mapping[str, Any], asked: str, particles: int, fixed: Mapping[str, float]
) -> LogLikelihood:
    """A copy has random numbers of its own, or every process would repeat the same noise."""
    if key not in _copies:
        _copies.clear()
        _copies[key] = LogLikelihood(
            from_stored(stored), asked, particles, arguments.chosen_seed(None), fixed
        )
    return _copies[key]


def likelihood(
    model: ModelLike,
    data: Any,
    filter: str = "auto",
    particles: int | None = None,
    seed: int | None = None,
    *,
    columns: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> LogLikelihood:
    """The log-likelihood as a function of the parameters, for an optimiser or another sampler.

    The model is checked and the data are read once, so a call costs only the filter. `params` needs a value for every
    parameter that is not in `fixed`. A random first state is integrated out, unless it has a value too. Each call of a
    noisy likelihood takes fresh random numbers, and `seed` fixes the whole sequence. A particle filter has 1,000
    particles by default. An exact likelihood also has a `gradient`.

    >>> loglik = ppl.likelihood("local_level", flow)
    >>> loglik({"beta_x": 7e-4, "beta_y": 7e-5}), loglik.exact
    """
    if filter == "learning":
        raise InferenceError(
            'filter="learning" integrates parameters out, so it has no likelihood of them. Use "auto".'
        )
    seed, model = arguments.chosen_seed(seed), as_model(model)
    bound, count = bound_for_filter(
        model, data, columns, filter, USUAL_PARTICLES if particles is None else particles
    )
    fixed = checked_fixed(model, bound.sizes, fixed)
    if compiled := _to_compile(bound.program, fixed):
        bound = from_stored(bound.stored() | {"fixed": compiled})
    passed = {label: value for label, value in fixed.items() if label not in compiled}
    return LogLikelihood(bound, filter, count, seed, passed)


def _to_compile(program: Program, fixed: Mapping[str, float]) -> dict[str, float]:
    """The fixed first states, if passing them to the filter would differ from editing the model.

    An exact filter is given all of the first states or none. And a stationary law rejects some parameters.
    """
    first = {index: item.name for index, item in enumerate(program.unknowns) if not item.is_parameter}
    rejects = bool(program.rejecting)
    if first.keys() <= values_for(program, "fixed", fixed).keys() and not rejects:
        return {}
    names = {*first.values()}
    return {label: value for label, value in fixed.items() if label.partition("[")[0] in names}
