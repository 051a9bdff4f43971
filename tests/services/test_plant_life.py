"""Short lives of plants that share no code with the product. `python -m benchmarks.plant_life` runs long ones."""

import pytest

from benchmarks.life import events
from benchmarks.life.living import live_side_by_side
from benchmarks.life.verdict import Rule, Verdict


@pytest.fixture(scope="module")
def lives(up):
    return live_side_by_side(up.http, [(1, 100, True), (2, 100, True), (3, 100, False)])


@pytest.mark.parametrize("rule", Rule, ids=lambda rule: rule.name.lower())
def test_the_rule_is_kept_through_ordinary_days(lives, rule):
    stories = [life.story_of(breach) for life in lives for breach in life.verdict.unexcused if breach.rule is rule]
    assert not stories, "\n\n".join(stories[:3])
    assert sum(life.verdict.checked[rule] for life in lives) >= 5


def test_the_lives_meet_every_kind_of_event(lives):
    assert {kind for life in lives for kind in life.events} == {event.__name__ for event in events.WEIGHTS}


def test_the_rules_are_kept_neither_by_standing_still_nor_by_excuses(lives):
    verdict = sum((life.verdict for life in lives), Verdict())
    valves = [valve for life in lives for scan in life.log.scans for valve in scan.valves]
    assert verdict.checked[Rule.STEP] > len(valves) / 2
    assert len(verdict.breaches) < verdict.checked[Rule.STEP] / 50
