"""A call solves the problem as it is now, and compiles nothing if that is as it was."""

import functools
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.compiler.native._kernel import NativeKernel
from neurodyn.integrate._current import current

C = 1.0
X0, STARTS = np.zeros(2), np.array([[0.0, 0.5], [2.0, -1.0]])


@pytest.fixture
def set_c(monkeypatch):
    return lambda value: monkeypatch.setattr(sys.modules[__name__], "C", value)


def bowl(x, c):
    return ((x - c) ** 2).sum()


def f(x):
    return bowl(x, C)


def version(subject):
    """All that compiled code is cached by, and the captured arrays that it takes as inputs."""
    arrays, structure = jax.tree.flatten(current(nd.GradientProjection(subject), X0))
    return structure, [np.asarray(array).tolist() for array in arrays]


SOURCES = {
    "global": ("c = 1.0\nf = lambda x: bowl(x, c)", "c = 7.0"),
    "inner code": ("c = 1.0\nf = lambda x: sum(bowl(v, c) for v in x)", "c = 7.0"),
    "large array": ("a = np.ones(10**6)\nf = lambda x: bowl(x, a[543_210])", "a[543_210] = 7"),
    "view": ("a = np.ones((3, 3))\nv = a[::2, 1]\nf = lambda x: bowl(x, v)", "a[:] = 7"),
    "integers": ("a = np.array([1, 1])\nf = lambda x: bowl(x, a)", "a += 6"),
    "equal arrays": ("a, b = np.ones((2, 2))\nf = lambda x: bowl(x, a * jnp.asarray(b))", "a += 6"),
    "in a loop": (
        "a = np.ones(2)\nf = lambda x: jax.lax.fori_loop(0, 1, lambda i, s: bowl(x, a), 0.0)",
        "a += 6",
    ),
    "no axes": ("a = np.ones(())\nf = lambda x: bowl(x, a)", "a += 6"),
    "indices": ("i = np.zeros(2, int)\nf = lambda x: bowl(x, jnp.array([1.0, 7])[i])", "i += 1"),
    "jax array": ("c = jnp.ones(2)\nf = lambda x: bowl(x, c)", "c = 7 * c"),
    "entry": ("d = {'k': [1.0]}\nf = lambda x: bowl(x, d['k'][0])", "d['k'][0] = 7.0"),
    "long list": ("a = [1.0] * 999\nf = lambda x: bowl(x, a[500])", "a[500] = 7 * np.ones(2)"),
    "new entry": ("d = {}\nget = d.get\nf = lambda x: bowl(x, get('k', 1))", "d['k'] = 7"),
    "helper": ("h = lambda: 1.0\nf = lambda x: bowl(x, h())", "h = lambda: 7.0"),
    "new code": ("f = lambda x: bowl(x, 1)", "f.__code__ = (lambda x: bowl(x, 7)).__code__"),
    "default": ("a = np.ones(2)\nf = lambda x, c=a: bowl(x, c)", "a += 6"),
    "keyword": ("f = lambda x, *, c=1: bowl(x, c)", "f.__kwdefaults__['c'] = 7"),
    "cell": ("f = (lambda c: lambda x: bowl(x, c))(1)", "f.__closure__[0].cell_contents = 7"),
    "partial": ("a = np.ones(2)\nf = functools.partial(bowl, c=a)", "a += 6"),
    "jax partial": ("c = 1\nf = jax.tree_util.Partial(lambda k, x: bowl(x, k * c), 1.)", "c = 7"),
    "transformed": ("c = 1\ng = jax.vmap(lambda v: v - c)\nf = lambda x: bowl(g(x), 0)", "c = 7"),
    "object": ("class K:\n c = 1\n __call__ = lambda s, x: bowl(x, s.c)\nf = K()", "f.c = 7"),
    "class": ("class K:\n c = 1\n __call__ = lambda s, x: bowl(x, s.c)\nf = K()", "K.c = 7"),
    "method": ("class K:\n m = lambda s, x: bowl(x, s.c)\nk = K()\nk.c = 1\nf = k.m", "k.c = 7"),
    "slot": (
        "class K:\n __slots__ = ('c',)\nk = K()\nk.c = 1\nf = lambda x: bowl(x, k.c)",
        "k.c = 7",
    ),
    "property": (
        "c = 1\nclass K:\n p = property(lambda s: c)\nk = K()\nf = lambda x: bowl(x, k.p)",
        "c = 7",
    ),
    "getattr": ("class K:\n c = 1\nn = 'c'\nf = lambda x: bowl(x, getattr(K, n))", "K.c = 7"),
    "equinox": (
        "c = 1\nclass K(eqx.Module):\n k: float\n def __call__(s, x): return bowl(x, s.k * c)\n"
        "f = K(1.0)",
        "c = 7",
    ),
    "equinox method": (
        "c = 1\nclass K(eqx.Module):\n def m(s, x): return bowl(x, c)\nf = K().m",
        "c = 7",
    ),
    "module": ("m = types.ModuleType('m')\nm.c = 1\nf = lambda x: bowl(x, m.c)", "m.c = 7"),
    "table": ("t = pd.DataFrame({'c': [1.0]})\nf = lambda x: bowl(x, t.c[0])", "t.loc[0, 'c'] = 7"),
    "file": ("np.save(path, 1)\nf = lambda x: bowl(x, np.load(path))", "np.save(path, 7)"),
    "globals()": ("c = 1\nf = lambda x: bowl(x, globals()['c'])", "c = 7"),
    "beside a count": (
        "s = dict(n=0, c=1)\ndef f(x):\n s['n'] += 1\n return bowl(x, s['c'])",
        "s['c'] = 7",
    ),
    "filled once": (
        "s = {}\ndef f(x):\n return bowl(x, s.setdefault('c', 1))",
        "s['c'] = 7",
    ),
    "derivative rule": (
        "c = 1\nf = jax.custom_jvp(lambda x: x @ x)\n"
        "f.defjvp(lambda p, t: (p[0] @ p[0], 2 * (p[0] - c) @ t[0]))",
        "c = 7",
    ),
}
# Only arrays change in these, so the compiled code stays.
ARRAYS = {"view", "integers", "equal arrays", "in a loop", "jax array", "default", "partial"}


@pytest.mark.parametrize("name", SOURCES)
def test_whatever_a_function_reads(name, tmp_path):
    modules = dict(np=np, jnp=jnp, jax=jax, eqx=eqx, pd=pd, functools=functools, types=types)
    space = dict(modules, __name__="notebook", bowl=bowl, path=str(tmp_path / "c.npy"))
    exec(SOURCES[name][0], space)
    problem = nd.Problem(space["f"])
    network, before = nd.GradientProjection(problem), version(problem)
    assert version(problem) == before == version(nd.Problem(space["f"]))
    assert_allclose(network(0.0, X0), [2, 2])  # −∇f = 2(c − x).
    snapshot = current(network, X0)
    exec(SOURCES[name][1], space)
    assert before != version(problem) == version(nd.Problem(space["f"]))
    assert (before[0] == version(problem)[0]) == (name in ARRAYS)
    assert_allclose(snapshot(0.0, X0), [2, 2])
    assert_allclose(network(0.0, X0), [14, 14])


def with_jvp(a):
    """Only the rule reads the array."""
    fn = jax.custom_jvp(lambda x, n: (x @ x, n))
    no_tangent = np.zeros((), jax.dtypes.float0)
    fn.defjvp(lambda p, t: (fn(*p), (2 * (p[0] - a) @ t[0], no_tangent)))
    return lambda x: fn(x, 3)[0]


def with_vjp(a):
    fn = jax.custom_vjp(lambda x, n: bowl(x, a))
    fn.defvjp(lambda x, n: (fn(x, n), x), lambda x, g: (2 * g * (x - a), None))
    return lambda x: fn(x, 3)


def with_body_and_jvp(a):
    fn = jax.custom_jvp(lambda x: bowl(x, a))
    fn.defjvp(lambda p, t: (bowl(p[0], a), 2 * (p[0] - a) @ t[0]))
    return fn


READERS = {
    "plain": lambda a: lambda x: bowl(x, a),
    "jit": lambda a: lambda x: jax.jit(lambda x: bowl(x, a))(x),
    "jit in cond": lambda a: (
        lambda x: jax.lax.cond(x[0] < 99, jax.jit(lambda x: bowl(x, a)), jnp.sum, x)
    ),
    "jvp": with_jvp,
    "vjp": with_vjp,
    "body and jvp": with_body_and_jvp,
    "jvp in loop": lambda a: lambda x: jax.lax.fori_loop(0, 1, lambda *_: with_jvp(a)(x), x[0]),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", READERS)
def test_a_kept_trace_hides_no_write(name, x64):
    """In float32, JAX reuses its conversion of a float64 array while any jaxpr holds it."""
    a = np.ones(() if name == "plain" else 2)
    with jax.enable_x64(x64):
        network, x = nd.GradientProjection(nd.Problem(READERS[name](a))), jnp.zeros(2)
        field, kept = eqx.filter_jit(lambda network, x: network(0.0, x)), []
        for value in 1, 7:
            a[...] = value
            kept.append(current(network, x))
            assert_allclose(field(kept[-1], x), 2 * value)
        assert_allclose(jax.jacrev(field, 1)(kept[0], x), -2 * np.eye(2))
        assert_allclose(jax.value_and_grad(kept[0].problem.objective)(x)[1], -2)
        assert_allclose(kept[0].problem.objective(x + 1), 2 * ("jvp" in name.split()[0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_reverse_rule_that_reads_an_array_beside_a_kink():
    """The minimum of |x − a|² + |x|₁ is at a − 1/2."""
    a = np.ones(2)
    fn = jax.custom_vjp(lambda x: bowl(x, a))
    fn.defvjp(lambda x: (bowl(x, a), x), lambda x, g: (2 * g * (x - a),))
    with jax.enable_x64(False):
        problem = nd.Problem(lambda x: fn(x) + jnp.abs(x).sum())
        for value in 1, 7:
            a[:] = value
            assert_allclose(nd.solve(problem, X0).x, value - 0.5, rtol=1e-3)


def test_a_warm_call_traces_once():
    calls, A = [], np.eye(2)

    class Model:
        def __init__(self):
            self.data = np.loadtxt(["1 2"])

        def __call__(self, x):
            calls.append(1)
            smooth = jax.nn.softplus(A @ x).sum() + jnp.linalg.norm(x - self.data) * np.pi
            return smooth + jax.scipy.special.logsumexp(jax.jit(f)(x) + x)

        def write(self, path):
            open(path, "w").close()

    problem = nd.Problem(Model())
    first, _ = version(problem), calls.clear()
    assert version(problem) == first and len(calls) == 1


def test_two_traces_of_a_function_are_equal():
    def objective(x):
        A = np.eye(2) * np.random.default_rng(0).uniform(1, 2)
        y = jnp.linalg.solve(A, x) + jax.scipy.linalg.expm(x[0] * A)[0] + jax.nn.relu(jnp.sort(x))
        y = jax.lax.fori_loop(0, 3, lambda i, y: y.at[0].add(x[1]), y)
        y += jnp.interp(x, np.arange(3.0), np.ones(3)) + jax.nn.softmax(x) + x[np.array([1, 0])]
        y += nd.toolkit.solve_general(jnp.eye(8) + x[0], jnp.ones(8))[:2]
        y += jax.lax.custom_root(lambda z: z - x, x, lambda _, z: z, lambda _, b: b)
        y += jax.random.normal(jax.random.key(0), (2,))
        return jax.lax.cond(x[0] > 0, jax.checkpoint(lambda y: y @ y), jnp.sum, y)

    assert version(nd.Problem(objective)) == version(nd.Problem(objective))


ANSWERS = {
    "solve": lambda network: nd.solve(network.problem, X0).x,
    "solve a network": lambda network: nd.solve(network, X0).x,
    "simulate": lambda network: nd.simulate(network, X0, [12.0]).x,
    "study": lambda network: nd.study(network, STARTS, diagnostics=False).x,
    "compare": lambda network: nd.compare([network], X0).entries[0].x,
    "chaos": lambda network: nd.chaos_search(f, ([-9, -9], [9, 9])).x,
    "swarm": lambda network: (
        nd.collaborative_search(network, (X0, X0 + 9), particles=2, rounds=1).x
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_every_entry_point(name, set_c, compiled):
    network = nd.GradientProjection(nd.Problem(f))
    assert_allclose(ANSWERS[name](network), 1, atol=1e-4)
    set_c(7.0)
    assert_allclose(ANSWERS[name](network), 7, atol=1e-4)
    compiled.clear()
    set_c(float("7"))  # Another object, and the same number.
    assert_allclose(ANSWERS[name](nd.GradientProjection(nd.Problem(f))), 7, atol=1e-4)
    assert not compiled


@pytest.mark.slow
def test_scipy_and_netlists(set_c):
    network = nd.GradientProjection(nd.Problem(f))
    for c in 1.0, 7.0:
        set_c(c)
        assert_allclose(scipy.optimize.minimize(f, X0, method=nd.scipy_method).x, c)
        fixed = nd.GradientProjection(nd.Problem(functools.partial(bowl, c=c)))
        assert nd.circuit.netlist(network, X0, 1.0) == nd.circuit.netlist(fixed, X0, 1.0)


@pytest.mark.slow
def test_constraints_guides_and_args(set_c):
    """The residual of the equality is its first value times the guide."""
    rate, holder = [1.0], types.SimpleNamespace(b=0.0)

    class Shift:
        b = property(lambda self: holder.b)

    problem = nd.Problem(lambda x, s: x @ x, lambda x, s: x[0] - C - s.b, args=(Shift(),))
    network = nd.GradientProjection(problem, guide=lambda t: jnp.exp(-rate[0] * t))
    for c, rate[0], holder.b in (1.0, 1.0, 0.0), (7.0, 1.0, 0.0), (7.0, 2.0, 0.0), (7.0, 2.0, 1.0):
        set_c(c)
        expected = (c + holder.b) * (1 - np.exp(-rate[0]))
        assert_allclose(nd.simulate(network, X0, [1.0]).x[0, 0], expected, rtol=1e-7)


class Pull(nd.AbstractNetwork):
    gain: float = 1.0

    def __call__(self, t, state, args=None):
        return -self.gain * C * state

    def lyapunov(self, t, state, equilibrium=None):
        return state @ state


@pytest.mark.slow
def test_a_users_own_network(set_c, compiled):
    network = Pull(nd.Problem(lambda x: x @ x))
    for c in 1.0, 2.0, float("2"):
        compiled.clear()
        set_c(c)
        assert_allclose(nd.simulate(network, X0 + 1, [1.0]).x, np.exp(-c), rtol=1e-7)
    assert not compiled


@pytest.mark.slow
def test_a_candidate(set_c):
    network = nd.GradientProjection(nd.Problem(lambda x: x @ x))
    candidate = lambda t, x: C * x @ x
    for c in 1.0, -1.0:
        set_c(c)
        assert nd.check_lyapunov(network, STARTS, candidate, 1.0, samples=0).holds == (c > 0)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, np.ones(2)])
def test_a_loss_and_a_family(set_c, family):
    """One Euler step of 0.25 from 0 reaches c/2."""
    weight = [1.0]
    network = nd.GradientProjection(nd.Problem(lambda x, k: k * f(x), args=(1.0,)))
    options = dict(steps=1, loss=lambda _, x: weight[0] * x[0], family=family)
    for c, weight[0] in (1.0, 1.0), (7.0, 1.0), (7.0, 3.0):
        set_c(c)
        tuned = nd.tune(network, X0[None], 0.25, 0.25, **options)
        assert_allclose(tuned.history[0], weight[0] * c / 2)
    assert jax.tree.structure(tuned.network) == jax.tree.structure(network)
    set_c(0.0)
    assert_allclose(tuned._curves[1][0, 1] / tuned._curves[1][0, 0], 0.5)


@pytest.mark.slow
def test_tracers_in_a_closure():
    box = [1.0]
    problem = nd.Problem(lambda x: bowl(x, box[0]))

    def answer(c):
        box[0] = c
        return nd.solve(problem, X0).x[0]

    assert_allclose(jax.jit(answer)(3.0), 3)
    assert_allclose(jax.vmap(answer)(jnp.array([4.0, 5.0])), [4, 5])
    assert_allclose(jax.value_and_grad(answer)(6.0), [6, 1])
    assert_allclose(answer(7.0), 7)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_an_array_that_was_swapped_for_its_copy(convert):
    """JAX's traces share the first array's memory, and would see what is written there."""
    box = [first := np.ones(2)]
    network = nd.GradientProjection(nd.Problem(lambda x: bowl(x, convert(box[0]))))
    nd.simulate(network, X0, [12.0])
    box[0] = first.copy()
    nd.simulate(network, X0, [12.0])
    first += 6
    assert_allclose(nd.simulate(network, X0, [11.0, 12.0]).x, 1, atol=1e-6)


@pytest.mark.slow
def test_a_late_plot_shows_the_function_that_ran(set_c):
    shift, data = np.zeros(2), np.zeros(2)
    problem = nd.Problem(lambda x, data: f(x - shift - data), args=(data,))
    result = nd.study(nd.GradientProjection(problem), STARTS, diagnostics=False)
    set_c(7.0)
    shift += 1
    data += 1
    assert_allclose(result._picture().traces.x[:, -1], 1, atol=1e-4)
    assert_allclose(result.network(0.0, X0), [18, 18])


@pytest.mark.slow
def test_a_late_plot_shows_the_network_that_ran(set_c):
    result = nd.study(Pull(nd.Problem(lambda x: x @ x)), STARTS, diagnostics=False)
    set_c(7.0)
    traces = result._picture().traces
    assert_allclose(traces.x, traces.x[:, :1] * np.exp(-traces.ts)[..., None], atol=1e-5)


def test_a_changed_array_compiles_nothing(compiled, monkeypatch):
    centre, pace, threshold = np.ones(2), np.ones(2), np.zeros(2)

    class Paced(nd.AbstractNetwork):
        def __call__(self, t, x, args=None):
            return -pace * jax.grad(self.problem.objective)(x)

        def lyapunov(self, t, x, equilibrium=None):
            return self.problem.objective(x)

    class Shrink(nd.prox.AbstractRegularizer):
        def __call__(self, x):
            return jnp.abs(x) @ threshold

        def prox(self, v, step=1.0):
            return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * threshold, 0)

    def check():
        # New functions, as when a notebook's cell is run again.
        network = Paced(nd.Problem(lambda x: bowl(x, centre)))
        found = nd.study(network, STARTS, 1.0, diagnostics=False)
        assert_allclose(found.x, centre + (STARTS - centre) * np.exp(-2 * pace), atol=1e-6)
        lasso = nd.Problem(lambda x: bowl(x, centre), regularizer=Shrink())
        found = nd.simulate(nd.ProximalFlow(lasso, alpha=0.5), X0, [30.0])
        assert_allclose(found.x[0], centre - threshold / 2, atol=1e-6)

    check()
    compiled.clear()
    monkeypatch.delattr(NativeKernel, "__init__")
    centre += [2, 4]
    pace /= [2, 4]
    threshold += [1, 3]
    check()
    assert not compiled


def test_an_index_array_is_checked_again():
    indices = np.array([0, 1])
    network = nd.GradientProjection(nd.Problem(lambda x: bowl(x[indices], 1)))
    nd.simulate(network, X0, [1.0])
    indices += 1
    with pytest.raises(ValueError, match="reads past the end"):
        nd.simulate(network, X0, [1.0])


def test_a_rule_that_closes_over_a_gain_warns_and_stays_right(set_c):
    class Surrogate(Pull):
        def __call__(self, t, state, args=None):
            activation = jax.custom_jvp(lambda u: u)
            activation.defjvp(lambda p, d: (p[0], self.gain * d[0]))
            return -C * activation(state)

    network = Surrogate(nd.Problem(lambda x: x @ x))
    for c in 1.0, 2.0:
        set_c(c)
        with pytest.warns(UserWarning, match="compiled again on every call"):
            assert_allclose(nd.simulate(network, X0 + 1, [1.0]).x, np.exp(-c), rtol=1e-7)
