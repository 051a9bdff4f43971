"""Dependency order, for equations and for controllers. Plain Python, so that reading a file does not load SciPy."""

from collections.abc import Sequence


def strong_components(needs: Sequence[Sequence[int]]) -> list[list[int]]:
    """Groups the nodes that need each other (Kosaraju). A group comes after all the groups that it needs."""
    needed_by: list[list[int]] = [[] for _ in needs]
    for node, others in enumerate(needs):
        for other in others:
            needed_by[other].append(node)
    seen: set[int] = set()
    finished = [node for root in range(len(needs)) for node in _finishing_order(root, needed_by, seen)]
    seen = set()
    groups = (sorted(_finishing_order(root, needs, seen)) for root in reversed(finished))
    return [group for group in groups if group]


def _finishing_order(root: int, edges: Sequence[Sequence[int]], seen: set[int]) -> list[int]:
    if root in seen:
        return []
    seen.add(root)
    order, stack = [], [(root, iter(edges[root]))]
    while stack:
        following = next((node for node in stack[-1][1] if node not in seen), None)
        if following is None:
            order.append(stack.pop()[0])
        else:
            seen.add(following)
            stack.append((following, iter(edges[following])))
    return order
