"""Expressions and distributions as a reader would write them, in text or LaTeX."""

from collections.abc import Callable

from sympy import Expr, Integer, Pow
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from ppl.distributions import functions
from ppl.distributions.arrays import Binder, Numbers, element, greatest, total, vector
from ppl.distributions.coarsening import Censored, Rounded
from ppl.distributions.compounds import Mixture, ZeroInflated
from ppl.distributions.distribution import Distribution
from ppl.distributions.registry import BY_CODE

_TEXT = {
    "less": "({} < {})",
    "less_equal": "({} <= {})",
    "equal": "({} == {})",
    "both": "({} and {})",
    "either": "({} or {})",
    "negate": "(not {})",
    "choose": "({1} if {0} else {2})",
    "seen": "({} is not missing)",
    "absolute": "abs({})",
    "remainder": "(({}) % ({}))",
    "rint": "round({})",
    "maximum": "max({}, {})",
    "minimum": "min({}, {})",
    "haversine": "sin(({})/2)^2",
    "log_Phi": "log(Phi({}))",
    "log_normal_mass": "log(Phi({1}) - Phi({0}))",
    "log_scaled_bessel": "(log(I0({0})) - ({0}))",
    "mixture_score": "Phi_inverse(cdf(prior, {}))",
    "from_mixture_score": "quantile(prior, Phi({}))",
}
_LATEX = {
    "less": r"[{} < {}]",
    "less_equal": r"[{} \le {}]",
    "equal": r"[{} = {}]",
    "both": r"[{} \wedge {}]",
    "either": r"[{} \vee {}]",
    "negate": r"\neg {}",
    "choose": r"\left({1} \text{{ if }} {0} \text{{ else }} {2}\right)",
    "absolute": r"\left|{}\right|",
    "remainder": r"\left(({}) \bmod ({})\right)",
    "Phi": r"\Phi\left({}\right)",
    "haversine": r"\sin^2\frac{{{}}}{{2}}",
    "log_Phi": r"\log\Phi\left({}\right)",
    "log_normal_mass": r"\log\left(\Phi({1}) - \Phi({0})\right)",
    "mixture_score": r"\Phi^{{-1}}\left(F_{{\mathrm{{prior}}}}({})\right)",
    "from_mixture_score": r"F^{{-1}}_{{\mathrm{{prior}}}}\left(\Phi({})\right)",
    "log_gamma": r"\log\Gamma\left({}\right)",
}
_LATEX_WORDS = {"in": r"\in", "censored": r"\text{ censored at }"}
_TEXT_OF_LAW = {
    "log_mass": "log_mass({})",
    "normal_score": "Phi_inverse(cdf({}, {}))",
    "from_normal_score": "quantile({}, Phi({}))",
}
_LATEX_OF_LAW = {
    "log_mass": r"\log \Pr\left({}\right)",
    "normal_score": r"\Phi^{{-1}}\left(F_{{{}}}({})\right)",
    "from_normal_score": r"F^{{-1}}_{{{}}}\left(\Phi({})\right)",
}


def _plain(expression: Expr) -> Expr:
    """Without the functions that only guard against rounding."""
    expression = expression.replace(functions.times, lambda count, value: count * value)
    expression = expression.replace(functions.power, lambda *parts: Pow(*parts, evaluate=False))
    return expression.replace(functions.quotient, lambda top, bottom: top / bottom)


def _law_and_rest(call: Expr) -> tuple[Distribution, tuple[Expr, ...]]:
    code, *arguments, lower, upper = call.args[:6]
    family = BY_CODE[int(code)]
    return Distribution(family, tuple(arguments[: len(family.arguments)]), lower, upper), call.args[6:]


def _with_indices(name: str, indices: list[str]) -> str:
    """x[t] at k is x[t,k], and the piece A[:,1] at k is A[k,1]. A window's first index is its lag."""
    stem, _, own = name.partition("[") if name.endswith("]") else (name, "", "]")
    rest = iter(indices)
    parts = own[:-1].split(",")
    if parts[0] == "t-:":
        lag = next(rest, ":")
        parts[0] = f"t-({lag})" if " " in lag else f"t-{lag}"
    filled = [next(rest, ":") if part == ":" else part for part in parts if part]
    return f"{stem}[{','.join([*filled, *rest])}]"


def shown(symbol: Expr) -> str:
    return symbol.name.partition("#")[0]


def _range(loop: Binder, write: Callable[[Expr], str]) -> str:
    axis = loop.args[1].axis
    return axis.name if axis.name.isidentifier() and loop.length == axis.size else f"1..{write(loop.length)}"


def _is_short(loop: Binder) -> bool:
    return bool(
        isinstance(loop, vector)
        and loop.length.is_Integer
        and loop.length <= 4
        and not loop.args[1].axis.name
    )


class _Text(StrPrinter):
    def _print_Symbol(self, symbol: Expr) -> str:
        return shown(symbol)

    def _print_Float(self, value: Expr) -> str:
        return f"{float(value):.6g}"

    def _print_Infinity(self, _: Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, _: Expr) -> str:
        return "-inf"

    def _print_Function(self, call: Expr) -> str:
        name = type(call).__name__
        if isinstance(call, functions.OfLaw):
            law, rest = _law_and_rest(call)
            return _TEXT_OF_LAW[name].format(text(law), *map(self._print, rest))
        if isinstance(call, element):
            array, *indices = map(self._print, call.args)
            if isinstance(call.args[0], Numbers):
                return f"{array}[{','.join(indices)}]"
            # z[mu[k]] has its indices already.
            return array if call.args[0].name.endswith("#whole") else _with_indices(array, indices)
        if isinstance(call, Binder):
            if _is_short(call):
                return f"[{', '.join(self._print(call.at(Integer(at + 1))) for at in range(call.length))}]"
            inner = (
                f"{self._print(call.args[0])} for {self._print(call.args[1])} in {_range(call, self._print)}"
            )
            return {total: f"sum({inner})", greatest: f"max({inner})"}.get(type(call), f"[{inner}]")
        if name in _TEXT:
            return _TEXT[name].format(*map(self._print, call.args))
        return super()._print_Function(call)


class _Latex(LatexPrinter):
    def _print_Float(self, value: Expr) -> str:
        mantissa, _, exponent = f"{float(value):.6g}".partition("e")
        return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa

    def _print_Symbol(self, symbol: Expr, style: str = "plain") -> str:
        return _latex_indexed(shown(symbol))

    def _print_Function(self, call: Expr, exp: str | None = None) -> str:
        name = type(call).__name__
        if isinstance(call, functions.OfLaw):
            law, rest = _law_and_rest(call)
            written = _LATEX_OF_LAW[name].format(latex(law), *map(self._print, rest))
        elif isinstance(call, element):
            written = _latex_indexed(text(call))
        elif isinstance(call, Binder):
            body, where = (
                self._print(call.args[0]),
                rf"{self._print(call.args[1])} \in {_latex_name(_range(call, text))}",
            )
            written = (
                rf"\sum_{{{where}}} \left({body}\right)"
                if isinstance(call, total)
                else ("\\max" * isinstance(call, greatest)) + rf"\left({body}\right)_{{{where}}}"
            )
        elif name in _LATEX:
            written = _LATEX[name].format(*map(self._print, call.args))
        else:
            written = rf"{_latex_name(name)}\left({', '.join(map(self._print, call.args))}\right)"
        return written if exp is None else rf"\left({written}\right)^{{{exp}}}"

    _print_erf = _print_atan2 = _print_floor = _print_tanh = _print_sin = _print_cos = _print_Function


def _latex_indexed(written: str) -> str:
    name, _, index = written.rpartition("[") if written.startswith("[") else written.partition("[")
    subscript = rf"_{{{_latex_name(index[:-1])}}}" if index else ""
    return f"{{{_latex_name(name)}{subscript}}}"


def _latex_name(name: str) -> str:
    return name if len(name) == 1 and name != "_" else r"\mathrm{" + name.replace("_", r"\_") + "}"


def _arguments(
    distribution: Distribution, write: Callable[[Expr], str], word: Callable[[str], str]
) -> list[str]:
    compound, parts = distribution.compound, []
    if isinstance(compound, ZeroInflated):
        return [write(compound.own[0]), write(compound.components[0])]
    if isinstance(compound, Mixture):
        return [f"[{', '.join(map(write, items))}]" for items in (compound.weights, compound.components)]
    if isinstance(compound, Rounded):
        return [write(compound.inner), f"{word('to')}={write(compound.step)}"]
    for argument, value in zip(distribution.family.arguments, distribution.arguments, strict=True):
        if argument.name == "sd":
            spellings = {"sd": value, "var": value**2, "precision": value**-2}
            keyword = min(spellings, key=lambda keyword: len(text(spellings[keyword])))
            parts.append(f"{word(keyword)}={write(spellings[keyword])}")
        else:
            parts.append(f"{word(argument.name)}={write(value)}" if argument.keyword_only else write(value))
    return parts


def _spell(distribution: Distribution, write: Callable[[Expr], str], word: Callable[[str], str]) -> str:
    if isinstance(compound := distribution.compound, Censored):
        inner, (lower, upper) = write(compound.inner), compound.bounds
        if lower.is_infinite and upper.is_infinite:
            return inner
        return f"{inner} {word('censored')} ({write(lower)}, {write(upper)})"
    call = f"{word(distribution.family.name)}({', '.join(_arguments(distribution, write, word))})"
    if distribution.truncated:
        return f"{call} {word('in')} ({write(distribution.lower)}, {write(distribution.upper)})"
    return call


def text(item: Expr | Distribution) -> str:
    if isinstance(item, Distribution):
        return _spell(item, text, str)
    return _Text().doprint(_plain(item)).replace("**", "^")


def latex(item: Expr | Distribution) -> str:
    if isinstance(item, Distribution):
        return _spell(item, latex, lambda word: _LATEX_WORDS.get(word) or _latex_name(word))
    return _Latex({"mul_symbol": r"\,"}).doprint(_plain(item))
