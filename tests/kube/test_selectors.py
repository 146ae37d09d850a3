import pytest
from hypothesis import given
from hypothesis import strategies as st

from workerscaler.kube.selectors import parse_selector
from workerscaler.kube.workloads import selector_text

LABELS = (("app", "w"), ("example.com/tier", "back-end"), ("empty", ""))


@pytest.mark.parametrize(
    ("text", "selects"),
    [
        ("app=w", True),
        ("app == w , example.com/tier=back-end", True),
        ("app=w,example.com/tier=front", False),
        ("app!=w", False),
        ("other!=w", True),
        ("empty=", True),
        ("app in (v, w),!other", True),
        ("app notin (v,w)", False),
        ("other notin (v),app", True),
        ("other", False),
    ],
)
def test_what_a_selector_selects(text, selects):
    assert parse_selector(text)(LABELS) is selects


@pytest.mark.parametrize("text", ["", " ", "app=w,", "=w", "app in w", "app>1", "{app: w}"])
def test_what_is_no_selector_selects_nothing(text):
    assert parse_selector(text) is None


WORDS = st.sampled_from(["a", "in", "b.c", "d-e"])
HOLDS = {
    "In": lambda value, values: value in values,
    "NotIn": lambda value, values: value not in values,
    "Exists": lambda value, _: value is not None,
    "DoesNotExist": lambda value, _: value is None,
}
TERMS = st.fixed_dictionaries(
    {"key": WORDS, "operator": st.sampled_from(list(HOLDS)), "values": st.lists(WORDS, min_size=1)}
)


@given(st.lists(TERMS, min_size=1), st.dictionaries(WORDS, WORDS))
def test_the_text_means_what_the_structure_does(terms, labels):
    expected = all(HOLDS[t["operator"]](labels.get(t["key"]), t["values"]) for t in terms)
    selects = parse_selector(selector_text({"matchExpressions": terms}))
    assert selects(tuple(labels.items())) == expected
