import numpy as np

from tsm_jax.errors import counted


def test_a_count_of_one_takes_a_singular_noun_and_verb():
    assert counted(np.int64(1), "people have symptoms, which are rare") == "1 person has symptoms, which are rare"
    assert counted(1, "rows") == "1 row"
    assert counted(0, "rows repeat") == "0 rows repeat"
    assert counted(1200, "people were") == "1,200 people were"
