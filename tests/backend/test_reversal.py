"""The gradient of a loop with a tape, against JAX's own through the same loop unrolled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from meanfield.backend import reversal


def step(rate, x):
    return x + 0.01 * jnp.sin(rate * x)


def taped(rate, start, counts):
    def finish(now, count):
        return (0 * now[0], now[1]), {"x": now[1], "unread": jnp.sqrt(0 * now[1])}

    table = reversal.collect(
        lambda now, count: now[0] < count,
        lambda now, _: (now[0] + 1, step(rate, now[1])),
        finish,
        (np.int32(0), start),
        counts,
    )
    return (table["x"] ** 2).sum()


def plain(rate, start, counts):
    total, x = 0, start
    for count in counts.tolist():
        x = jax.lax.fori_loop(0, count, lambda _, x: step(rate, x), x)
        total += x**2
    return total


def test_runs_of_different_lengths_have_their_gradients_in_one_batch(float64):
    counts = np.array([[0, 3, 0], [7, 1, 56], [300, 0, 290]], np.int32)
    found = jax.jit(jax.vmap(jax.grad(taped, (0, 1)), (None, None, 0)))(0.7, 0.3, counts)
    expected = [jax.grad(plain, (0, 1))(0.7, 0.3, own) for own in counts]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-12)


def test_a_second_derivative_goes_forwards_over_the_gradient(float64):
    counts = np.array([9, 70], np.int32)
    found, expected = (jax.jacfwd(jax.grad(f))(0.7, 0.3, counts) for f in (taped, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("count", [1, 9, 40])
def test_a_tape_that_is_too_short_still_gives_every_state_in_turn(count):
    def pull(number, state, seen):
        return seen.at[count - 1 - number].set(state)

    tape = reversal.Tape.starting(jnp.int32(100), base=3, levels=2)
    seen = tape.rewound(lambda _, x: x + 1, pull, count, jnp.zeros(count, jnp.int32))
    assert seen.tolist() == list(range(99 + count, 99, -1))
