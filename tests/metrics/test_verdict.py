import pytest

from linbench.metrics.verdict import is_conclusive, verdict_of, verdict_word


@pytest.mark.parametrize(
    ("interval", "nonlinear", "verdict", "conclusive", "word"),
    [
        (None, None, None, False, None),
        ((0.1, 0.9), None, "trails", True, "trails"),
        ((-0.05, 0.05), None, "ties", True, "ties"),
        ((-0.06, 0.01), None, "ties", False, "inconclusive"),
        ((-0.01, 1.2), None, "ties", False, "inconclusive"),
        ((-0.9, -0.8), None, "beats", True, "beats"),
        ((-0.9, -0.8), (-0.3, -0.1), "beats", True, "beats"),
        ((-0.9, -0.8), (0.0, 0.0), "ties", True, "linear win"),
        ((-0.9, -0.8), (0.1, 0.3), "ties", True, "linear win"),
        ((-0.9, -0.8), (-0.3, 0.1), "ties", False, "inconclusive"),
    ],
)
def test_what_the_intervals_allow(interval, nonlinear, verdict, conclusive, word):
    assert verdict_of(interval, nonlinear) == verdict
    assert is_conclusive(verdict, interval, nonlinear) == conclusive
    assert verdict_word(verdict, interval, nonlinear) == word
