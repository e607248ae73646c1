"""Absorbed effects: their levels, their normal equations, and rows with the effects taken out.

One scan totals the columns in each level and counts the cells of each pair of effects. That gives
every column's effects, which later scans subtract. Memory grows with the levels, not the rows.
"""
