"""Limits, set well above real use, so that a mistake is refused before memory is spent."""

FILE_BYTES = 4 * 2**30
ROWS = 50_000_000
"""Rows in one table, which may be visits."""
TABLE_CELLS = 500_000_000
PEOPLE = 20_000_000
HISTORY_TESTS = 100
"""Of one person, where tests can miss."""
HISTORY_STEPS = 60_000_000
"""Over all people; see `core/likelihoods/tiles.py`."""
STATES, TRANSITIONS = 12, 40
PANEL_ROWS = 100
"""Of one person. The work grows with their square."""
PANEL_STEPS = 40_000_000
"""People times the longest history."""
BREAKS, WAITS = 40, 12
KINDS = 8
"""Of test, in one strategy."""
TEST_TIMES = 400
"""At which anyone may be tested under one strategy. The work grows with their square."""
STRATEGIES = 5_000
STRATEGY_DRAWS = 20_000
HORIZONS = 1_000
"""A schedule's length, in longest follow-ups."""
FACTOR_LEVELS = 100
DESIGN_COLUMNS = 200
"""In each transition."""
DESIGN_CELLS = 300_000_000
FORMULA_CHARACTERS = 10_000
CHAINS = 256
DRAWS = 10_000_000
"""Kept draws over all chains."""
MIN_ESS = 1_000_000
TIMES = 2_000
"""Times, probabilities or visits in one request."""
RESULT_ROWS = 100_000_000
SEED = 2**63 - 1
