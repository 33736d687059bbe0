from hypothesis import given
from hypothesis import strategies as st

from tcamlab.core.rules import Match, Range
from tcamlab.core.rules.classifier import Classifier

KEYS = range(256)  # a ternary field of five bits, then a range field of three


@st.composite
def matches(draw):
    mask = draw(st.integers(0, 31)) << 3
    low, high = sorted([draw(st.integers(0, 7)), draw(st.integers(0, 7))])
    ranges = (Range(0, 7, low, high),) if (low, high) != (0, 7) and draw(st.booleans()) else ()
    return Match(draw(st.integers(0, 255)) & mask, mask, ranges)


def keys_of(match):
    return {
        key
        for key in KEYS
        if key & match.mask == match.value and all(r.low <= key & 7 <= r.high for r in match.ranges)
    }


@given(matches(), matches())
def test_the_algebra_agrees_with_sets(a, b):
    assert {key for key in KEYS if a.matches(key)} == keys_of(a)
    assert a.overlaps(b) == bool(keys_of(a) & keys_of(b))
    assert a.contains(b) == (keys_of(a) >= keys_of(b))


@given(st.lists(st.tuples(matches(), st.integers(1, 5)) | st.integers(0, 50), max_size=30))
def test_the_classifier_agrees_with_a_linear_scan_after_every_change(steps):
    classifier, rules = Classifier(), []
    for number, step in enumerate(steps):
        if isinstance(step, tuple):
            rules.append((*step, number))
            classifier.add(*step, rules[-1])
        elif rules:
            rule = rules.pop(step % len(rules))
            classifier.remove(rule[0], rule)
        for key in KEYS[::3]:
            hits = [rule for rule in rules if rule[0].matches(key)]
            assert classifier.lookup(key) == max(hits, key=lambda rule: rule[1], default=None)
