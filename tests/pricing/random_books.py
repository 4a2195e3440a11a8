"""Seeded books of one kind of trade each, on one market, for measuring how often the intervals cover."""

import numpy as np

import pannier as pn

PLAIN = [f"P{index}" for index in range(8)]
WILD = [f"W{index}" for index in range(4)]
MODELS = {
    "shifted": pn.Black(20, 0.25, shift=40),
    "normal": pn.Bachelier(5, 12),
    "two factors": pn.Futures({"A": pn.Contract(4, 70)}, 0.5, 1.2, long_vol=0.2, long_weight=0.5, implied=False),
    "reverting": pn.Black(3, 0.7, maturity=4, mean_reversion=0.4, implied=False),
    "sloped": pn.Black(80, pn.ImpliedVols([0.2, 0.7, 1.5], [0.5, 0.4, 0.35])),
}
VOLS = dict(zip(PLAIN + WILD, [*np.linspace(0.15, 0.5, 8), 0.7, 0.9, 1.1, 1.4], strict=True))
FORWARDS = dict(zip(PLAIN + WILD, [70, 95, 60, 82, 75, 100, 66, 88, 50, 60, 70, 80], strict=True))
FORWARDS |= dict(zip(MODELS, [20, 5, 70, 3, 80], strict=True))
# One common factor, so that pairs correlate from 0.3 to 0.97.
_LOADINGS = np.array([0.98, 0.99, 0.95, 0.9, 0.97, 0.93, 0.6, 0.5, *[0.9] * 9])
MARKET = pn.Market(
    {name: pn.Black(FORWARDS[name], VOLS[name]) for name in VOLS} | MODELS,
    np.outer(_LOADINGS, _LOADINGS) + np.diag(1 - _LOADINGS**2),
    0.03,
)
KINDS = ("average", "partly fixed", "digital", "crack", "calendar", "basket", "far", "high vol", "long", "models")


def book(kind, count, seed=0):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    return [_trade(kind, random) for _ in range(count)]


def _trade(kind, random):
    names = [str(name) for name in random.choice(WILD if kind == "high vol" else PLAIN, 3, replace=False)]
    start, fixings, step = random.uniform(0.003, 2), random.integers(10, 26), 1.4 / 365
    shape = random.choice(["average", "crack", "basket"]) if kind in ("digital", "far", "high vol") else kind
    if kind == "long":
        fixings, step = random.choice([(12, 1 / 12), (24, 1 / 12), (52, 1 / 52), (63, step), (126, step), (252, step)])
        start = random.choice([step, start / 2])
    if kind == "partly fixed":
        start = -step * (random.integers(1, fixings - 2) - 0.5)
    times = start + step * np.arange(fixings)
    legs = [pn.Average(names[0], times, accrued=FORWARDS[names[0]] if start < 0 else None)]
    forward, deviation = FORWARDS[names[0]], None
    if shape in ("crack", "basket", "calendar"):
        weights = [1, -1] if shape != "basket" else random.uniform(0.2, 1, random.integers(2, 4))
        schedules = [times] * 3 if shape != "calendar" else [times + random.uniform(0.1, 0.5), times]
        names = names[:1] * 2 if shape == "calendar" else names
        legs = [pn.Average(*each) for each in zip(names, schedules, weights, strict=False)]
        forward = sum(leg.weight * FORWARDS[leg.asset] for leg in legs)
        risks = np.array([leg.weight * FORWARDS[leg.asset] * VOLS[leg.asset] for leg in legs])
        loadings = _LOADINGS[[list(VOLS).index(leg.asset) for leg in legs]]
        deviation = np.sqrt(((risks @ loadings) ** 2 + risks**2 @ (1 - loadings**2)) * times.mean())
        if shape == "calendar":
            deviation = abs(risks[0]) * np.sqrt(schedules[0][0] - times[0])
    distance = random.choice([-1, 1]) * (random.uniform(2.5, 7) if kind == "far" else random.uniform(0, 2.5))
    time = times[times > 0].mean() * (times > 0).mean() ** 2
    if kind == "models":
        name = str(random.choice(list(MODELS)))
        legs, forward = [pn.Average(name, times)], FORWARDS[name]
        strike = forward + 0.6 * distance * np.sqrt(time) * {"shifted": 15, "normal": 12}.get(name, 0.25 * forward)
    elif shape in ("crack", "calendar"):
        strike = forward + distance * deviation
    else:
        strike = forward * np.exp(distance * (deviation / forward if deviation else VOLS[names[0]] * np.sqrt(time)))
    types = (pn.DigitalCall, pn.DigitalPut) if kind == "digital" else (pn.Call, pn.Put)
    side = int(distance < 0) if kind == "far" else random.integers(2)
    return types[side](legs, float(strike), far_strike=True)


def wild_trade(seed):
    """A basket or spread on its own market, with any correlations, vols up to 120% and often a far strike."""
    random = np.random.default_rng(seed)
    count = random.integers(1, 6)
    loadings = random.normal(size=(count, random.integers(1, count + 2))) + random.choice([0, 1, 4])
    loadings /= np.linalg.norm(loadings, axis=1)[:, None]
    correlation, vols = np.clip(loadings @ loadings.T, -1, 1), np.exp(random.uniform(-3, 0.2, count))
    np.fill_diagonal(correlation, 1)
    market = pn.Market({f"A{i}": pn.Black(100, vol) for i, vol in enumerate(vols)}, correlation if count > 1 else None)
    weights = np.exp(random.uniform(-3, 0, count) * random.integers(2))
    weights *= np.where(random.random(count) < random.choice([0, 0.5]), -1, 1)
    years = np.exp(random.uniform(-3, 1))
    shared = np.sort(random.uniform(random.random(), 1, random.integers(1, 7))) * years
    legs = [
        pn.Average(name, shared if random.random() < 0.7 else np.sort(random.uniform(0, years, 3)), weight)
        for name, weight in zip(market.assets, weights, strict=True)
    ]
    deviation = 100 * np.sqrt(max((weights * vols) @ correlation @ (weights * vols), 1e-4) * years * 0.7)
    strike = 100 * weights.sum() + deviation * random.normal() * random.choice([0.5, 2, 4])
    kind = (pn.Call, pn.Put, pn.DigitalCall, pn.DigitalPut)[random.integers(4)]
    return kind(legs, strike, far_strike=True), market
