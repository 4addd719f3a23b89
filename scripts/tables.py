"""Tables as Markdown and as LaTeX."""

from __future__ import annotations

from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def markdown(header: Sequence[str], rows: Rows) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex(header: Sequence[str], rows: Rows, caption: str) -> str:
    body = "".join(f"    {' & '.join(row)} \\\\\n" for row in rows)
    return (
        "\\begin{table}\n  \\centering\\footnotesize\n"
        f"  \\begin{{tabular}}{{{'r' * len(header)}}}\n"
        f"    {' & '.join(header)} \\\\ \\hline\n{body}"
        f"  \\end{{tabular}}\n  \\caption{{{caption}}}\n\\end{{table}}\n"
    )


def cell(value: float | None, spec: str = "") -> str:
    return "" if value is None else format(value, spec)
