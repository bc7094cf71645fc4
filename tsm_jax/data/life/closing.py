"""Close a life table: the hazards in and beyond its last band of age, such as 85+, in which all die."""

import numpy as np
from scipy import optimize

from tsm_jax.data.life.table import LifeTable

_ELDERLY, _LAST_AGE, _TREND_YEARS = 65, 110, 20
_FEW, _MANY = 0.01, 0.1


def _carried_on(table: LifeTable, factor: float = 1.0) -> LifeTable:
    """The hazard goes on rising as it did before, by Gompertz's law."""
    ages, hazards = table.times[:-1], table.hazards[:-1]
    recent, later = ages >= table.times[-1] - _TREND_YEARS, np.arange(table.times[-1], _LAST_AGE + 1)
    trend = np.polyfit((ages + np.diff(table.times) / 2)[recent], np.log(hazards[recent]), 1)
    return LifeTable(np.append(ages, later), np.append(hazards, factor * np.exp(np.polyval(trend, later + 0.5))))


def close(table: LifeTable, expectancy: float, is_open: bool) -> tuple[LifeTable, list[str]]:
    """With the last band's hazards, and any doubts. Its life `expectancy` is NaN unless the table gives it."""
    ages, hazards = table
    last, reaching = ages[-1], float(table.alive(ages[-1]))
    recent = hazards[:-1][ages[:-1] >= last - _TREND_YEARS]
    if reaching < _FEW or not _ELDERLY <= last < _LAST_AGE or len(recent) < 2 or not recent.all():
        return (LifeTable(ages, np.append(hazards[:-1], 1 / expectancy)) if expectancy > 0 else table), []
    if expectancy > 0:
        log_factor = optimize.brentq(lambda x: _carried_on(table, np.exp(x)).expectancy(last) - expectancy, -30, 30)
        return _carried_on(table, np.exp(log_factor)), []
    if is_open:
        table = _carried_on(table)
        outcome = f"The earlier trend is carried on, which gives them {table.expectancy(last):.1f} years. Add mx or ex."
    else:
        outcome = f"They all die at once. If that row is an open band, write its age as {last:g}+, or add mx or ex."
    doubt = f"The life table gives no death rate from age {last:g}, which {reaching:.0%} of people reach. {outcome}"
    return table, [doubt] * (reaching > _MANY)
