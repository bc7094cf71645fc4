"""Brute force for strategies: whole lives through a graph, one event at a time, drawn with SciPy."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import tsm_jax as tsm
from tests.graphs import known, read
from tests.lives import deaths
from tests.support import ERRORS


class Law(NamedTuple):
    """The one covariate is z, which is 0 or 1. A piecewise law has `steps` by break."""

    name: str
    intercept: float
    sigma: float = 1.0
    slope: float = 0.0
    clock: str = "entry"
    never: float | None = None
    steps: dict = {}

    def stated(self, fixed=False):
        known = {"fixed": {"Intercept": self.intercept}} if fixed else {"formula": "z" if self.slope else None}
        if self.name == "piecewise":
            return tsm.Piecewise(list(self.steps), **known)
        return tsm.AFT(self.name, sigma=self.sigma, clock=self.clock, never=self.never, **known)

    def next_time(self, now, z, rng):
        mu, unit = self.intercept + self.slope * z, rng.exponential(size=len(z))
        if self.name == "piecewise":
            edges = np.array([0, *self.steps, 1e6])
            cumulative = np.append(0, np.cumsum(np.diff(edges) * np.exp(np.cumsum([0, *self.steps.values()]))))
            return np.interp(np.interp(now, edges, cumulative) + unit * np.exp(-mu), cumulative, edges)
        error, origin = ERRORS[self.name], now * (self.clock == "entry")
        beyond = error.sf((np.log(np.maximum(now - origin, 1e-300)) - mu) / self.sigma) * np.exp(-unit)
        time = origin + np.exp(mu + self.sigma * error.isf(beyond))
        return np.where(rng.random(len(z)) < (self.never or 0), np.inf, time)


class World(NamedTuple):
    transitions: dict
    seen_as: dict
    """A chance; or a logit's intercept and its slope in the time in the state."""
    exact: tuple = ()
    start: dict = {}
    treated: dict = {}
    added: dict = {}
    """Transitions from outside the cohort."""
    treated_later: dict = {}
    precursors: tuple = ()
    disease: str = ""

    def fit(self):
        """It sits at these parameters, for a cohort in which a third have z = 1."""
        seen_as = {key: p if np.isscalar(p) else tsm.Probability("time_in_state") for key, p in self.seen_as.items()}
        transitions = {name: law.stated() for name, law in self.transitions.items()}
        model = tsm.Multistate(transitions, seen_as=seen_as, exact=self.exact, start=self.start, treated=self.treated)
        first, second = model.states[:2]
        rows = [(i, t, finding, int(i % 3 == 0)) for i in range(6) for t, finding in ((20, first), (40 + i, second))]
        values = {f"{key}_beta": list(p) for key, p in self.seen_as.items() if not np.isscalar(p)}
        for name, law in self.transitions.items():
            values[f"{name}_beta"] = [law.intercept, *[law.slope] * bool(law.slope)]
            values |= {f"{name}_steps": list(law.steps.values())} if law.steps else {}
        return known(model, read(pd.DataFrame(rows, columns=["id", "time", "finding", "z"]), unit="years"), values)

    def extended(self):
        added = {name: law.stated(fixed=True) for name, law in self.added.items()}
        return self.fit().extend(added, treated=self.treated_later)


BOWEL = World(
    {
        "healthy -> adenoma": Law("piecewise", -4.0, slope=0.4, steps={15: 0.6, 25: 0.1}),
        "adenoma -> preclinical": Law("weibull", 2.9, 0.6),
        "preclinical -> clinical": Law("exponential", 1.4),
    },
    {"adenoma as healthy": 0.2, "preclinical as healthy": 0.05},
    exact=("clinical",),
    treated={"adenoma": "healthy"},
    added={"clinical -> dead": Law("weibull", 1.2, 1.2, never=0.3), "detected -> dead": Law("exponential", 3.2)},
    treated_later={"preclinical": "detected"},
    precursors=("adenoma", "preclinical"),
    disease="clinical",
)
CERVIX = World(
    {
        "normal -> cin2": Law("weibull", 2.8, 1.2, slope=-0.9, clock="baseline"),
        "cin2 -> normal": Law("weibull", 0.7, 0.8, slope=0.4),
        "cin2 -> cin3": Law("lognormal", 1.3, 0.9),
    },
    {"cin2 as normal": 0.2, "cin3 as cin2": 0.1, "normal as cin2": 0.03},
    start={"cin2": 0.1},
    added={"cin3 -> cancer": Law("weibull", 2.5, 0.7), "cancer -> dead": Law("exponential", 2.0)},
    treated_later={"cin3": "normal"},
    precursors=("cin2", "cin3"),
    disease="cancer",
)
BREAST = World(
    {
        "healthy -> preclinical": Law("weibull", 4.4, 0.5, slope=-0.2),
        "preclinical -> clinical": Law("lognormal", 1.0, 0.7, never=0.15),
        "healthy -> dead": Law("weibull", 4.8, 0.4, clock="baseline"),
    },
    {"preclinical as healthy": (0.3, -0.8)},
    exact=("clinical", "dead"),
    added={"clinical -> dead": Law("exponential", 2.3), "treated -> dead": Law("lognormal", 3.5, 1.0)},
    treated_later={"preclinical": "treated"},
    precursors=("preclinical",),
    disease="clinical",
)


class Lives:
    def __init__(self, world, z, state, rng, now=0.0):
        self.world, self.z, self.rng, self.state = world, z, rng, np.array(state, object)
        self.target, self.entered, self.due = self.state.copy(), np.zeros(len(z)), np.zeros(len(z))
        self.enter(np.arange(len(z)), self.state, np.full(len(z), now))

    def enter(self, who, state, time):
        self.state[who], self.entered[who], self.due[who] = state, time, np.inf
        for name, law in (self.world.transitions | self.world.added).items():
            source, target = name.split(" -> ")
            some = who[self.state[who] == source]
            when = law.next_time(self.entered[some], self.z[some], self.rng)
            self.target[some[when < self.due[some]]] = target
            self.due[some] = np.minimum(when, self.due[some])

    def findings(self, who, time, seen_as):
        found, left = self.state[who].copy(), self.rng.random(len(who))
        for key, chance in seen_as.items():
            state, finding = key.split(" as ")
            chance = (
                chance if np.isscalar(chance) else special.expit(chance[0] + chance[1] * (time - self.entered[who]))
            )
            chance = chance * (self.state[who] == state)
            found[(left >= 0) & (left < chance)] = finding
            left = left - chance
        return found

    def time_of_disease(self, who):
        """If these lesions were left alone; infinite if they end in any other way."""
        alone = Lives(self.world, self.z[who], self.state[who], self.rng)
        alone.target, alone.due = self.target[who].copy(), self.due[who].copy()
        while len(going := np.flatnonzero(np.isin(alone.state, self.world.precursors) & np.isfinite(alone.due))):
            alone.enter(going, alone.target[going], alone.due[going])
        return np.where(alone.state == self.world.disease, alone.entered, np.inf)


def simulate(world, ends, visits, start, horizon, age, attendance, after, discount, tests, surveillance_until=np.inf):
    """By outcome, the values that it is the mean of. `visits` maps kinds to times, and `ends` end testing."""
    count = 150_000
    rng, first = np.random.default_rng(0), next(iter(world.transitions)).split(" -> ")[0]
    state, treated = np.full(count, first, object), world.treated | world.treated_later
    for name, share in world.start.items():
        state[rng.random(count) < share] = name
    lives, enrolled = Lives(world, (np.arange(count) % 3 == 0) * 1.0, state, rng), np.ones(count, bool)
    while len(who := np.flatnonzero(lives.due < start)):
        lives.enter(who, lives.target[who], lives.due[who])
        enrolled[who] &= ~np.isin(lives.state[who], ends)

    def worth(time):
        return (1 + discount) ** (start - time)

    def lasting(early, late):
        return (worth(early) - worth(late)) / np.log1p(discount)

    times, kinds = map(
        np.array, zip(*sorted((t, k) for k, own in visits.items() for t in own), (np.inf, ""), strict=True)
    )
    death, now = start + deaths(age + start, count, rng), np.full(count, float(start))
    test, kind = np.full(count, float(times[0])), np.full(count, kinds[0], object)
    sums, shares, leads, going = defaultdict(lambda: np.zeros(count)), [], [], np.flatnonzero(enrolled)

    def add(prefix, who, names, values, suffix=""):
        for name in set(names):
            sums[f"{prefix} {name}{suffix}"][who] += (names == name) * values

    def move(who, states):
        add("reached", who, states, worth(now[who]))
        lives.enter(who, states, now[who])
        test[who[np.isin(states, ends)]] = np.inf

    while len(going):
        end = np.where(lives.state[going] == "dead", horizon, np.minimum(horizon, death[going]))
        later = np.minimum(np.minimum(lives.due[going], test[going]), end)
        add("time in", going, lives.state[going], lasting(now[going], later))
        now[going], dying = later, going[(later == death[going]) & (lives.state[going] != "dead")]
        sums["died"][dying], sums["time after death"][dying] = worth(death[dying]), lasting(death[dying], horizon)
        invited, moving = going[later == test[going]], going[later == lives.due[going]]
        going, this_kind = np.union1d(invited, moving), kind[invited]
        following = np.searchsorted(times, now[invited] + 1e-9)
        test[invited], kind[invited] = times[following], kinds[following]
        for name, own in tests.items():
            who = invited[(this_kind == name) & (rng.random(len(invited)) < attendance)]
            found, value = lives.findings(who, now[who], world.seen_as | own), worth(now[who])
            for suffix in ("", f" by {name}"):
                sums[f"tests{suffix}"][who] += value
                add("found", who, found, value, suffix)
            add("wrongly found", who, found, value * (found != lives.state[who]))
            acts = np.isin(found, [*treated, *(finding for finding, recall in after.items() if recall is None)])
            diagnosed = who[acts & np.isin(lives.state[who], world.precursors)]
            onset = lives.time_of_disease(diagnosed)
            needless = onset > death[diagnosed]
            sums["overdiagnosed"][diagnosed] += needless * worth(now[diagnosed])
            shares.append(needless)
            leads.append((onset - now[diagnosed])[~needless])
            for finding, recall in after.items():
                interval, of_kind = recall if isinstance(recall, tuple) else (recall or np.inf, name)
                test[who[found == finding]], kind[who[found == finding]] = (
                    now[who[found == finding]] + interval,
                    of_kind,
                )
            test[who[np.isin(found, list(after)) & (test[who] > surveillance_until)]] = np.inf
            for finding, target in treated.items():
                move(who[found == finding], np.full(np.sum(found == finding), target, object))
        move(moving, lives.target[moving].copy())
    sums["time alive"] = sum(v for name, v in sums.items() if name.startswith("time in") and name != "time in dead")
    ratios = {"overdiagnosed_share": np.concatenate(shares), "lead_time": np.concatenate(leads)}
    return {name: values[enrolled] for name, values in sums.items()} | ratios
