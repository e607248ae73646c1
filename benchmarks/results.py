"""The latest measurements of run.py's cases, as kept in results.csv."""

import csv
from pathlib import Path

PATH = Path(__file__).with_name("results.csv")
OURS, BARE_SCAN = "ivframe", "bare scan"
HEADINGS = ("Best s (first)", "Runs", "Peak GB", "x ivframe (first)")
_MEASURES = ("seconds", "first", "runs", "gigabytes")


def load():
    """The measures by case, and then by tool."""
    cases = {}
    if PATH.exists():
        for row in csv.DictReader(PATH.read_text().splitlines()):
            measures = {name: float(row[name]) for name in _MEASURES}
            cases.setdefault(row["case"], {})[row["tool"]] = measures
    return cases


def keep(case, measured):
    cases = {**load(), case: measured}
    with PATH.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["case", "tool", *_MEASURES])
        for name, tools in sorted(cases.items()):
            for tool, found in tools.items():
                writer.writerow([name, tool, *(f"{found[each]:.4g}" for each in _MEASURES)])


def figures(found, ours):
    """The cells under `HEADINGS`."""
    best, first = found["seconds"], found["first"]
    return (
        f"{best:.3g} ({first:.3g})",
        f"{found['runs']:.0f}",
        f"{found['gigabytes']:.2f}",
        f"{best / ours['seconds']:.2f} ({first / ours['first']:.2f})",
    )
