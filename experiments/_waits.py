"""How often a compiled program makes a GPU wait for the host."""

import jax

_WAITING = ("cond", "while", "pure_callback", "io_callback", "eig")


def least_waits(function, *arguments):
    """A lower bound, from the trace alone.

    A branch, a callback and `eig` wait once each. A `while_loop` waits before each trip and at its end, and
    is taken to make one trip. A `scan` does not wait, since its length is known.
    """
    return _count(jax.make_jaxpr(function)(*arguments))


def _count(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = [_count(one) for one in jax.tree.leaves(parameters) if hasattr(one, "eqns")]
        if name == "cond" and parameters.get("branches_platforms"):  # chosen when it is compiled
            total += inner[-1]
        else:
            within = min(inner) if name == "cond" else sum(inner) * parameters.get("length", 1)
            total += within + (name in _WAITING) + (name == "while")
    return total
