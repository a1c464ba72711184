"""A fit as HTML. Everything that came from a user is escaped, and the page loads nothing."""

import base64
import io
from html import escape
from typing import Any

from ppl.errors import Error

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 66em; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } pre { background: #f5f5f5; padding: 0.8em; white-space: pre-wrap }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 0.8em; text-align: right; border-bottom: 1px solid #ddd }
"""
PICTURES = {
    "priors": "Priors and posteriors",
    "states": "Data and states",
    "forecast": "Forecast",
    "filter": "How well each row is explained",
    "traces": "Traces",
    "autocorrelation": "Autocorrelation",
}


def summary_html(fit: Any) -> str:
    style = "border-left: 4px solid #c0392b; padding-left: 0.8em"
    doubts = "".join(
        f'<p class="tex2jax_ignore" style="{style}">{escape(doubt)}</p>' for doubt in fit._run.doubts
    )
    table = fit._formatted()
    shown = table.to_html(border=0) if len(table) else "<p>The model has no parameters.</p>"
    return f"{doubts}{shown}<pre>{escape(repr(fit.plan))}</pre>"


def _picture(title: str, figure: object) -> str:
    from matplotlib import pyplot

    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110, metadata={"Software": None})  # type: ignore[attr-defined]
    pyplot.close(figure)  # type: ignore[arg-type]
    return (
        f"<h2>{title}</h2>\n"
        f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'
    )


def page(fit: Any, data: str) -> str:
    """The report on a fit. `data` says where the data came from."""
    title = escape(f"{fit._run.record.problem['filename']}, fitted to {data}")
    parts = [
        f"<h1>{title}</h1>",
        summary_html(fit),
        f"<h2>Model</h2>\n<pre>{escape(fit._run.record.problem['model'])}</pre>",
    ]
    if fit._run.bound.along == "row":
        parts.append(_picture("Co-clustering", fit.plot_coclustering()))
    for kind, heading in PICTURES.items():
        try:
            parts.append(_picture(heading, fit.plot(kind)))
        except Error:
            continue  # it has nothing of this kind, or would need future inputs
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = (
        f'<meta charset="utf-8">\n<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<title>{title}</title>"
    )
    body = "\n".join(parts)
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n<style>{STYLE}</style>\n'
        f"</head>\n<body>\n{body}\n</body>\n</html>\n"
    )
