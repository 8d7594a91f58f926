from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st

from segnn_ocp.structures.groups import linked_groups


@given(st.lists(st.lists(st.integers(0, 9), min_size=1, max_size=3), max_size=8))
def test_groups_equal_those_from_merging_sets(links):
    expected = [{member} for member in range(10)]
    for link in links:
        for pair in combinations(link, 2):
            touched = [group for group in expected if group.intersection(pair)]
            expected = [group for group in expected if group not in touched]
            expected.append(set().union(*touched))
    assert linked_groups(10, links) == sorted(map(sorted, expected))
