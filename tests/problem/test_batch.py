"""A stack holds the problems that `reduce` gives, whichever route each trade takes."""

import numpy as np
import pytest

import pannier as pn
from pannier.problem.batch.lognormal_laws import LognormalLaws
from pannier.problem.batch.reduction import reduce_batch
from pannier.problem.batch.stacks import MOST_TERMS
from pannier.problem.reduction import reduce

CONTRACTS = {f"2026-{month:02d}": pn.Contract(f"2026-{month - 1:02d}-20", 70.0 + month) for month in range(4, 13)}
SLOPED = pn.ImpliedVols([0.1, 0.3, 0.6], [0.5, 0.4, 0.35])
MARKET = pn.Market(
    {
        "Oil": pn.Futures(CONTRACTS, 0.4, 0.7, 0.2, calendar="NYSE", implied=False),
        "Gas": pn.Futures(CONTRACTS, SLOPED),
        "Coal": pn.Black(90, pn.ImpliedVols([0.2, 0.45], [0.2, 0.3]), 1.5, 2.0, implied=False),
        "Stock": pn.GBM(50, 0.25, 0.01),
        "Power": pn.Schwartz(60, 0.5, 1.5, 4.1, implied=False),
        "Still": pn.Black(10, 0.0),
        "Shifted": pn.Black(5, 0.2, shift=30),
        "Skewed": pn.Black(80, pn.VolSurface([0.3, 1], [[0.4, 0.3, 0.35], [0.38, 0.3, 0.33]], strikes=[60, 80, 100])),
        "Steep": pn.Black(70, pn.VolSurface([0.2, 0.6], [[0.9, 0.3, 0.3], [0.3, 0.3, 0.3]], strikes=[40, 70, 100])),
        "Flat": pn.Black(40, pn.VolSurface([1], [[0.35, 0.3, 0.28]], moneyness=[0.8, 1, 1.2])),
    },
    0.4,
    pn.ZeroRates([0.25, 1], [0.03, 0.04]),
    date="2026-03-16",
    fixings={"Oil": {"2026-03-12": 73.0, "2026-03-13": 74.0}},
)
SCHEDULES = ["2026-05", "2026-07 NYSE", [0.05, 0.25, 0.5], [0.0, 0.35], {"start": "2026-03-12", "end": "2026-03-31"}]


def random_trade(random):
    def leg():
        asset, schedule = str(random.choice(list(MARKET.assets))), SCHEDULES[random.integers(len(SCHEDULES))]
        mean = "geometric" if random.random() < 0.05 else "arithmetic"
        return pn.Average(asset, schedule, float(random.choice([1, 1, 0.5, -1])), mean=mean)

    kind = [pn.Call, pn.Put, pn.Swap, pn.DigitalCall][random.integers(4)]
    payment = [{}, {"expiry": 0.9}, {"payment_lag": 5}][random.choice(3, p=[0.7, 0.2, 0.1])]
    legs = [leg() for _ in range(random.choice([1, 1, 2, 3]))]
    return kind(legs, float(random.uniform(30, 100)), quantity=float(random.normal()), **payment)


@pytest.mark.parametrize(("elapsed", "reads_smiles"), [(0.0, False), (0.0, True), (0.15, True)])
def test_each_member_is_the_problem_that_reduce_gives(elapsed, reads_smiles):
    random = np.random.default_rng(0)
    trades, seen, together = [random_trade(random) for _ in range(300)], set(), 0
    for stack in reduce_batch(trades, MARKET, elapsed=elapsed, reads_smiles=reads_smiles):
        for member in stack.members:
            problem, row = reduce(trades[member.trade], MARKET, elapsed=elapsed), member.underlying
            size, padding = len(problem.forwards), stack.forwards.shape[1] - len(problem.forwards)
            assert stack.sizes[row] == size
            np.testing.assert_allclose(stack.forwards[row], np.pad(problem.forwards, (0, padding)), 1e-13)
            if size:
                expected = np.pad(problem.covariance.dense, (0, padding))
                np.testing.assert_allclose(stack.covariance[row], expected, 1e-12, 1e-17)
            assert (stack.accrued[row], member.caveats) == (problem.accrued[0], problem.caveats)
            assert (member.expiry, member.discount, member.quantity) == (
                problem.expiry,
                problem.discount,
                problem.quantity,
            )
            np.testing.assert_equal(vars(member.payoff), vars(problem.payoff))
            seen.add(member.trade)
        together += len(stack.members) * isinstance(stack.source, LognormalLaws)
    assert together > 50
    assert len(seen) - together > 50
    for index in set(range(len(trades))) - seen:
        try:
            problem = reduce(trades[index], MARKET, elapsed=elapsed)
        except pn.InputError:
            continue
        assert not problem.is_vanilla or len(problem.forwards) > MOST_TERMS
