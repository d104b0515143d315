"""A few of the systems whose catalogues are known. scripts/recheck.py runs them all, on five seeds."""

import pytest
from calibration import known, tuned


@pytest.mark.parametrize(
    "name", ["logistic in a window", "pruned skew tent", "shaken cat", "Lozi", "forced double well"]
)
def test_the_claim_is_made_and_is_right(name):
    judgement = known.judged(tuned.CASES[name], seed=1)
    assert judgement.claimed and not judgement.wrong


def test_a_false_claim_is_seen():
    wrong = tuned.CASES["Lozi"]._replace(known=lambda: {4: 7})
    assert known.judged(wrong, seed=1).wrong == ["period 4: 1, not 7"]
