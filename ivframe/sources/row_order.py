"""Finds, in a query's plan, a step after which the rows come in no defined order.

A sort is taken to settle the order, since a plan does not show whether its keys have ties.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

import polars as pl

_SUSPECT = re.compile(
    r"(?m)^ *(?:(?:(?P<group_by>AGGREGATE)|(?P<unique>UNIQUE)|(?P<union>UNION))"
    r"\[maintain_order: false|(?!ASOF|END)(?:[A-Z]+ )+(?P<join>JOIN)\b)"
)
# Visiting a plan holds Python's lock, and so hangs if a scan needs Python to find its files.
_CALLS_PYTHON = re.compile(r"(?i)python.* scan|://")
_SORTS = ("ORDER_BY", "TOP_N")
# By how DuckDB's name for the operator ends.
_SQL_STEPS = {
    **dict.fromkeys(("GROUP_BY", "AGGREGATE", "DISTINCT"), "a GROUP BY or DISTINCT"),
    "JOIN": "a join",
    "CROSS_PRODUCT": "a join",
    "WINDOW": "a window function",
}


def unordered_step_in_polars(frame: pl.LazyFrame) -> str | None:
    text = frame.explain(optimized=False)
    if not _SUSPECT.search(text):
        return None
    if not _CALLS_PYTHON.search(text):
        return _step_in_nodes(frame._ldf.visit())
    # The text has the last step first.
    suspect = _SUSPECT.search(text.partition("SORT BY")[0])
    return f"a {suspect.lastgroup}" if suspect else None


def _step_in_nodes(plan: Any) -> str | None:
    """`plan` is what polars offers to other engines. Only it has a join's `maintain_order`."""

    def step_at(number: int) -> str | None:
        plan.set_node(number)
        inputs = plan.get_inputs()
        if not inputs:
            return None
        try:
            node = plan.view_current_node()
        except NotImplementedError:  # a function of the user's, which is given the rows in order
            node = None
        match type(node).__name__:
            case "Sort":
                return None
            case "GroupBy" if not node.maintain_order and node.keys:
                return "a group_by"
            case "Distinct" if not node.options[2]:
                return "a unique"
            case "Union" if not node.maintain_order:
                return "a union"
            case "Join":
                how, order = node.options[0], node.options[5]
                if order == "none" and how[0] != "AsOf":
                    return "a join"
                inputs = inputs[1:] if order.startswith("right") else inputs[:1]
        return _first(map(step_at, inputs))

    return step_at(plan.get_node())


def unordered_step_in_duckdb(relation: Any, preserves_order: bool) -> str | None:
    def step_at(node: dict[str, Any]) -> str | None:
        name, inputs = node["name"].strip(), node["children"]
        if name in _SORTS or _is_one_row(node):
            return None
        if not inputs:
            return None if preserves_order else "preserve_insertion_order = false"
        step = _first(step for ending, step in _SQL_STEPS.items() if name.endswith(ending))
        # DuckDB also plans an IN list, or a comparison with one value, as a join.
        if step == "a join" and (
            node["extra_info"].get("Join Type") == "MARK" or _is_one_row(inputs[-1])
        ):
            return step_at(inputs[0])
        if step is None or name.startswith(("STREAMING", "POSITIONAL")):
            return _first(map(step_at, inputs))
        return step

    # Under `explain_output`, it may be the logical plan, or several with the physical one last.
    plans = relation.explain(format="json")
    return _first(map(step_at, json.loads(plans[plans.rfind("\n[") + 1 :])))


def _is_one_row(node: dict[str, Any]) -> bool:
    name = node["name"].strip()
    if name == "PROJECTION":
        return _is_one_row(node["children"][0])
    return name.endswith("AGGREGATE") and not node["extra_info"].get("Groups")


def _first(steps: Iterable[str | None]) -> str | None:
    return next(filter(None, steps), None)
