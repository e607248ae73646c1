"""The choice of cells behind `in_pairs`."""

from itertools import combinations, product

from support.pairwise import covering_pairs


def test_every_pair_of_values_is_kept_in_few_cells():
    axes = {"a": range(5), "b": "wxyz", "c": (False, True), "d": ("sql", "arrow")}
    cells = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    chosen = [cells[position] for position in covering_pairs(cells)]
    assert 20 <= len(chosen) <= 24
    for first, second in combinations(axes, 2):
        found = {(cell[first], cell[second]) for cell in chosen}
        assert found == set(product(axes[first], axes[second]))


def test_a_single_parameter_keeps_every_value():
    assert covering_pairs([{"a": 1}, {"a": 2}]) == [0, 1]
