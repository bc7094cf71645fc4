import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tsm_jax.core.tangents import as_maximum, change_in


def test_a_change_is_zero_but_has_every_derivative():
    def change(x):
        return change_in(lambda pair: pair[0] ** 3 + jnp.sqrt(pair[1]), (x, jnp.zeros(())), jnp.zeros(()))

    assert [float(f(2.0)) for f in (change, jax.grad(change), jax.hessian(change))] == [0, 12, 12]


def test_a_maximum_moves_as_the_closed_form_does(x64):
    """a x − exp(x) peaks at log a."""

    def peak(a):
        found = np.log([3.0])
        return as_maximum(lambda a, x: jnp.sum(a * x - jnp.exp(x)), a, jnp.asarray(found))[0]

    assert [float(f(3.0)) for f in (jax.grad(peak), jax.hessian(peak))] == pytest.approx([1 / 3, -1 / 9])
