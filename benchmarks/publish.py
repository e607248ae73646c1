"""Draws results.svg, and rewrites the measured parts of docs/performance.md, from results.csv."""

import re
from pathlib import Path

import altair as alt
import results
from harness import PEERS
from run import CASES

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "performance.md"
# Told apart without colour too.
MARKS = {
    results.OURS: ("#0072b2", "circle"),
    "polars-reg": ("#e69f00", "square"),
    "pyfixest": ("#009e73", "triangle-up"),
    "linearmodels": ("#cc79a7", "diamond"),
    results.BARE_SCAN: ("#777777", "cross"),
}


def chart(cases):
    points = [
        {"case": case, "tool": tool, "seconds": found["seconds"]}
        for case, tools in cases.items()
        for tool, found in tools.items()
        if tool in MARKS
    ]
    colours, shapes = zip(*MARKS.values(), strict=True)
    ticks = alt.Axis(values=[10.0**power for power in range(-4, 4)], format="~g")
    return (
        alt.Chart(alt.Data(values=points), width=560, height=alt.Step(24))
        .mark_point(filled=True, size=90, opacity=0.9)
        .encode(
            alt.X("seconds:Q", title="Seconds, best run (log scale)", axis=ticks).scale(
                type="log", nice=False, padding=15
            ),
            alt.Y("case:N", title=None, sort=list(CASES)).axis(grid=True, ticks=False),
            alt.Color("tool:N", title=None).scale(domain=list(MARKS), range=colours),
            alt.Shape("tool:N", title=None).scale(domain=list(MARKS), range=shapes),
        )
        .configure_legend(orient="top", labelFontSize=12)
        .configure_axis(labelFontSize=12, gridColor="#e8e8e8")
    )


def table(headings, rows):
    lines = ["| " + " | ".join(cells) + " |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])


def every_time(cases):
    rows = []
    for case in CASES:
        if tools := cases.get(case):
            ours = tools[results.OURS]
            rows += [(case, tool, *results.figures(found, ours)) for tool, found in tools.items()]
        else:
            rows.append((case, results.OURS, *["TBD"] * len(results.HEADINGS)))
    return table(("Case", "Tool", *results.HEADINGS), rows)


def losses(cases):
    measures = {"seconds": "best s", "first": "first s", "gigabytes": "peak GB"}
    rows = [
        (case, tool, label, f"{found[name]:.3g}", f"{cases[case][results.OURS][name]:.3g}")
        for case in CASES
        for tool, found in cases.get(case, {}).items()
        for name, label in measures.items()
        if tool in PEERS and found[name] <= cases[case][results.OURS][name]
    ]
    if rows:
        return table(("Case", "Peer", "Measure", "The peer", results.OURS), rows)
    return "In none of these cases." if cases.keys() >= CASES.keys() else "TBD"


def main():
    cases, text = results.load(), PAGE.read_text()
    chart(cases).save(HERE / "results.svg")
    for name, part in {"times": every_time(cases), "losses": losses(cases)}.items():
        start, end = f"<!-- {name} -->", "<!-- end -->"
        text, count = re.subn(f"(?s){start}.*?{end}", f"{start}\n\n{part}\n\n{end}", text)
        assert count == 1, f"{PAGE} has no place marked for the {name}"
    PAGE.write_text(text)


if __name__ == "__main__":
    main()
