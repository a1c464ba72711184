"""A model's statements as they were written, in plain text or in LaTeX."""

from ppl.language.catalogue import Report, Source
from ppl.language.syntax import Node, parse_statements

GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "phi",
    "chi",
    "psi",
    "omega",
]
SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "*": r"\,", "@": r"\cdot", "%": r"\bmod"}
# How tightly each kind binds. The others are whole in themselves.
BINDING = {
    "conditional": 0,
    "disjunction": 1,
    "conjunction": 2,
    "logical_not": 3,
    "comparison": 4,
    "sum": 5,
    "signed": 6,
    "product": 6,
    "power": 7,
}


def plain_statements(source: Source) -> list[str]:
    lines = (
        source.text[node.span.begin : node.span.end].split("\n")
        for node in parse_statements(source, Report())[0]
    )
    return [" ".join(" ".join(line.partition("#")[0] for line in own).split()) for own in lines]


def equations(source: Source) -> str:
    rows = map(_statement, parse_statements(source, Report())[0])
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _word(text: str) -> str:
    return r"\mathrm{" + text.replace("_", r"\_") + "}"


def _name(text: str) -> str:
    stem, _, rest = text.partition("_")
    if rest and (stem in GREEK or len(stem) == 1):
        return f"{{{_name(stem)}_{{{_name(rest)}}}}}"
    return f"{{\\{text}}}" if text in GREEK else text if len(text) == 1 and text != "_" else _word(text)


def _statement(node: Node) -> str:
    if node.kind == "clock":
        return rf"&\text{{time}}\ {_name(node.parts[1].text)}" + "".join(
            rf"\ \ {_latex(part)}" for part in node.parts[2:]
        )
    if node.kind == "presample":
        return rf"&\text{{presample}}\ {_latex(node.parts[1])}"
    keyword, loops = node.find("NAME"), node.find("loops")
    target, *right = (part for part in node.parts if part is not keyword and part is not loops)
    left = (rf"\text{{{keyword.text}}}\ " if keyword else "") + _latex(target)
    sign = {"random": r"\sim", "assignment": "=", "declaration": ""}[node.kind]
    return f"{left} &{sign} {''.join(map(_latex, right))}" + (
        rf" \quad \text{{for }} {_latex(loops)}" if loops else ""
    )


def _within(node: Node, binding: int) -> str:
    return rf"\left({_latex(node)}\right)" if BINDING.get(node.kind, 9) < binding else _latex(node)


def _product(node: Node) -> str:
    written = _within(node.parts[0], 6)
    for sign, part in zip(node.parts[1::2], node.parts[2::2], strict=True):
        if sign.text == "/":
            written = rf"\frac{{{written}}}{{{_latex(part)}}}"
        else:
            between = r"\cdot" if part.text[0] in "0123456789." and sign.text != "%" else SIGNS[sign.text]
            written += f" {between} {_within(part, 7)}"
    return written


def _latex(node: Node) -> str:
    kind, parts = node.kind, node.parts

    def listed(items: tuple[Node, ...]) -> str:
        return ", ".join(map(_latex, items))

    def bounded() -> str:
        censoring = node.find("censoring")
        bounds = tuple(part for part in parts[1:] if part is not censoring)
        on = rf" \text{{ on }} \left[{listed(bounds)}\right]" if bounds else ""
        return _latex(parts[0]) + on + (_latex(censoring) if censoring else "")

    if kind in ("NAME", "name", "target", "indexed"):
        name = _name(parts[0].text if parts else node.text)
        subscripts = tuple(part for part in parts[1:] if part.kind != "PRIME")
        name += f"_{{{listed(subscripts)}}}" if subscripts else ""
        return rf"\frac{{d}}{{dt}} {name}" if node.find("PRIME") else name
    if kind in ("sum", "comparison"):
        inner = (
            SIGNS.get(part.text, part.text) if place % 2 else _within(part, BINDING[kind] + 1)
            for place, part in enumerate(parts)
        )
        return " ".join(inner)
    if kind in ("conjunction", "disjunction"):
        return (r" \text{ and } " if kind == "conjunction" else r" \text{ or } ").join(
            _within(part, BINDING[kind]) for part in parts
        )
    if kind == "call" and parts[0].text == "sqrt" and len(parts) == 2:
        return rf"\sqrt{{{_latex(parts[1])}}}"
    rules = {
        "number": lambda: parts[0].text if "e" not in node.text.lower() else _word(parts[0].text),
        "infinity": lambda: r"\infty",
        "product": lambda: _product(node),
        "signed": lambda: parts[0].text + _within(parts[1], 6),
        "power": lambda: f"{{{_within(parts[0], 8)}}}^{{{_latex(parts[1])}}}",
        "logical_not": lambda: rf"\text{{not }} {_within(parts[0], 3)}",
        "conditional": lambda: (
            rf"{_within(parts[0], 1)} \text{{ if }} {_within(parts[1], 1)} \text{{ else }} {_latex(parts[2])}"
        ),
        "call": lambda: rf"{_word(parts[0].text)}\left({listed(parts[1:])}\right)",
        "argument": lambda: "=".join([*(_word(part.text) for part in parts[:-1]), _latex(parts[-1])]),
        "distribution": bounded,
        "truncated": bounded,
        "censoring": lambda: rf" \text{{ censored at }} \left({listed(parts[1:])}\right)",
        "option": lambda: rf"\ {_word(node.text)}",
        "slice": lambda: "".join(map(_latex, parts)),
        "COLON": lambda: "{:}",
        "list": lambda: rf"\left[{listed(parts)}\right]",
        "comprehension": lambda: rf"\left[{_latex(parts[0])}\right]_{{{_latex(parts[1])}}}",
        "reduction": lambda: rf"\sum_{{{_latex(parts[2])}}} {_within(parts[1], 6)}",
        "part": lambda: rf"\left({_latex(parts[0])}\right)_{{{listed(parts[1:])}}}",
        "loops": lambda: listed(parts),
        "binding": lambda: rf"{_latex(parts[0])} \in {_latex(parts[1])}",
    }
    return rules[kind]()
