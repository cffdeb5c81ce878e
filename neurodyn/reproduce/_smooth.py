"""Barbarosou and Maratos's experiments with the projection and Newton networks."""

import shutil
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .. import circuit, plot
from .._text import point
from .._types import Numbers
from ..examples import Example, load
from ..integrate import Rodas4, Trajectory, simulate
from ..networks import AbstractNetwork, GradientProjection, NewtonFlow, State
from ..plot._style import colour, curve, legend, stack
from ..problems import Problem
from ..studies import study
from ._claims import Claim, Paper, Picture, Section, counted, located, printed, within
from ._pictures import histories, objective, surface

_STARTS = 1_000


def _paths(network: AbstractNetwork, starts: Iterable[Numbers], t1: float) -> dict[str, Trajectory]:
    """The times crowd at the start, where the flow is fastest."""
    ts = t1 * np.linspace(0, 1, 400) ** 3
    return {f"from {point(np.array(x0), 6, 2)}": simulate(network, x0, ts) for x0 in starts}


def _with_multipliers(example: Example, half: float) -> State:
    """λ₀ is drawn from the range of x."""
    lam = np.random.default_rng(1).uniform(-half, half, (_STARTS, 1))
    return State(example.starts(1, _STARTS), lam=jnp.asarray(lam))


def cubic_sphere() -> Section:
    cubic, disc = load("cubic-sphere"), load("cubic-disc")
    reach = lambda found, best: found.success & (np.abs(found.objective - best.objective) < 1e-4)
    # The last two starts are not random: one leads to the second point, and one is feasible.
    chosen = np.r_[cubic.starts(1, _STARTS), [[1, 0, 0], [0, -1, 0]]]
    found = study(cubic.network, chosen, cubic.t1, progress=False)
    best = reach(found, cubic)[:_STARTS]
    newton = NewtonFlow(cubic.problem, 2.0, shift="published")
    newton = study(newton, _with_multipliers(cubic, 2), cubic.t1, progress=False)
    boxed = study(disc.network, disc.starts(1, _STARTS), disc.t1, progress=False)
    second, where = str(found.kind[-2]), point(found.x[-2], digits=4)
    claims = [
        counted("cubic-sphere: GradientProjection reaches the minimum", 769, 1000, best),
        counted("cubic-sphere: NewtonFlow reaches it", 755, 1000, reach(newton, cubic)),
        counted("cubic-disc: ProjectionNetwork reaches it", 1000, 1000, reach(boxed, disc)),
        Claim(
            "cubic-sphere: the second limit",
            "a local minimum",
            f"a {second}, at {where}",
            second == "minimum",
            "by the reduced Hessian",
        ),
        within(
            "cubic-sphere: rate, infeasible start", 2, np.nanmedian(found.rate[:-2][best]), 0.05
        ),
        within("cubic-sphere: rate, feasible start", 4, found.rate[-1], 0.05),
    ]
    starts = [(2, 2, 0), (-2, 2, 0), (-2, -2, 0), (0, -1, 0), (1, -1, 0)]
    paths = _paths(cubic.network, starts, 4.0)
    pictures = [
        Picture("cubic-history", "f and ‖h‖ against time.", histories(cubic.problem, paths, 10)),
        Picture(
            "cubic-surface",
            "The same trajectories on the objective's surface.",
            surface(cubic.problem, list(paths.values()), 2.6, (28, -150)),
        ),
        Picture(
            "cubic-basins",
            "Where each start ends, with the two chosen for the table.",
            plot.basins(found).figure,
        ),
    ]
    setting = "μ = ρ = 2 and t₁ = 9. x₁, x₂ and λ₀ are uniform in [−2, 2], and x₃ = 0."
    remark = (
        "The second limit attracts only starts with x₃ = 0. From a feasible start, theory gives "
        "the rate μ·a_min = 66.3. NewtonFlow has the published shift."
    )
    return Section("A cubic on the sphere", setting, claims, pictures, remark)


def trig_box() -> Section:
    example = load("trig-box")
    pair = np.random.default_rng(1).uniform([-1, -1], [1, 0], (_STARTS, 2))
    found = study(example.network, np.c_[pair, np.sqrt(1 - pair**2)], example.t1, progress=False)
    claims = [counted("trig-box: f < 1e-10", 1000, 1000, found.objective < 1e-10)]
    starts = [(1, 0, 0, 1), (0.8, 0.8, 0.6, 0.6), (-2, -2, 1, 1), (2, 2, 2, 2)]
    paths = _paths(example.network, starts, 1.5)
    pictures = [
        Picture("trig-history", "f and ‖h‖ against time.", histories(example.problem, paths)),
        Picture(
            "trig-surface",
            "The same trajectories on the objective's surface.",
            surface(example.problem, list(paths.values()), 2.1, (48, -110)),
        ),
    ]
    setting = (
        "μ = ρ = 10 and t₁ = 6. The starts are feasible, with x₁ in [−1, 1] and x₂ in [−1, 0]."
    )
    remark = "The few that fall short are slowed where two curves of minimisers cross."
    return Section("A box written with slacks", setting, claims, pictures, remark)


def linear_constraints() -> Section:
    hs50, least = load("hs50"), load("least-norm")
    starts = np.array([[2.0, -3, 1, 4, -2], hs50.x0])
    stiff = study(hs50.network, starts, hs50.t1, progress=False)
    paths = _paths(least.network, [least.x0, -2 * least.x0], 1.0)
    end = simulate(least.network, least.x0, np.array([least.t1])).x
    value = objective(least.problem, end)[0]
    claims = [
        located("hs50: the limit", np.ones(5), stiff.x[0], 1e-6),
        printed("least-norm: f", "0.76898", value),
        printed("least-norm: that figure as ‖x‖", "0.76898", value**0.5),
    ]
    steep = histories(hs50.problem, _paths(hs50.network, starts, 1e-4), 0)
    pictures = [
        Picture("hs50-history", "hs50: f and ‖h‖. The second start is feasible.", steep),
        Picture("least-norm-history", "least-norm: f and ‖h‖.", histories(least.problem, paths)),
    ]
    setting = "hs50 has μ = ρ = 100,000, and least-norm has μ = ρ = 10."
    return Section("Linear constraints", setting, claims, pictures)


def rise_of_f() -> Section:
    problem = Problem(lambda x: x @ x / 2, eq=lambda x: x[0] - 10)
    network, x0 = GradientProjection(problem), jnp.array([9.0, 0.0])
    rise = float(jax.jvp(problem.objective, (x0,), (network(0.0, x0),))[1])
    # k̇(0) = −ρ, and A is a unit row.
    bound = float(network.rho * (x0[0] - 10)) ** 2 / (4 * float(network.mu))  # pyright: ignore
    claim = Claim("The bound on ḟ", f"at most {bound:g}", f"{rise:g}", rise <= bound, "no higher")
    setting = "ḟ ≤ k̇²‖A⁺h(x₀)‖²/(4μ), for ½‖x‖² with x₁ = 10, at (9, 0) with μ = ρ = 1."
    remark = "The bound leaves out the slope of f across the constraint."
    return Section("How fast f may rise", setting, [claim], (), remark)


def spiral() -> Section:
    example = load("spiral")
    times = lambda t1: np.geomspace(1e-8, t1, 3_000)
    paths = {
        "GradientProjection": simulate(example.network, example.x0, times(50.0), solver=Rodas4())
    }
    for label, shift in (("default", "auto"), ("0.001", 1e-3), ("published", "published")):
        network = NewtonFlow(example.problem, 1e5, shift=shift)
        start = network.init(example.x0, 1.0)
        paths[f"NewtonFlow, shift {label}"] = simulate(network, start, times(0.1))
    first, *newton = paths.values()
    value = objective(example.problem, first.x[-1:])[0]
    order = bool(abs(np.log10(value) + 5) < 1)
    claims = [
        within("spiral: x₃(50)", 0.905, first.x[-1, 2], 0.01),
        Claim("spiral: f(50)", "of order 1e-5", f"{value:.1e}", order, "within a factor of 10"),
    ]
    for label, path in zip(list(paths)[1:], newton, strict=True):
        claim = within(f"spiral: x₃(0.1) of {label}", 0.9148, path.x[-1, 2], 0.01)
        stopped = f"{path.status}, at t = {np.max(path.ts[np.isfinite(path.x[:, 2])]):.0e}"
        claims.append(claim if path.status == "finished" else claim._replace(ours=stopped))

    figure, (top, bottom) = stack(2, 0.65)
    top.plot(*np.asarray(first.x)[:, :2].T, color=colour(0), lw=1.2)
    turn = np.linspace(0, 2 * np.pi, 200)
    top.plot(np.cos(turn), np.sin(turn), "k:", lw=1)
    top.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    for i, (label, path) in enumerate(paths.items()):
        x = np.asarray(path.x)
        distance = np.hypot(np.hypot(x[:, 0], x[:, 1]) - 1, x[:, 2] - 1)
        curve(bottom, path.ts, distance, i, label=label)
    bottom.set(xscale="log", yscale="log", xlabel="time $t$", ylabel="distance to the circle")
    legend(bottom)
    caption = (
        "GradientProjection winds towards the dotted circle; and each network's distance to it."
    )
    setting = "From (0.5, 0.5, 0.5), with μ = ρ = 100,000 and λ₀ = 1."
    remark = (
        "There is no limit, so how far NewtonFlow gets is set by its shift. The published rule is "
        "singular as the least curvature falls to zero, and cannot be followed past that. "
        "The shift of 0.001 was chosen to match, so its agreement shows only that one can."
    )
    return Section("A spiral", setting, claims, [Picture("spiral", caption, figure)], remark)


def box_volume() -> Section:
    example = load("box-volume")
    starts = _with_multipliers(example, 10)
    run = lambda network, starts: study(network, starts, progress=False).kind
    maxima = lambda shift: run(NewtonFlow(example.problem, 10.0, shift=shift), starts) == "maximum"
    minima = run(example.network, starts.x) == "minimum"
    claims = [
        counted("box-volume: GradientProjection reaches a minimum", 1000, 1000, minima),
        counted(
            "box-volume: the shifted NewtonFlow reaches a maximum", 530, 1000, maxima("published")
        ),
        counted("box-volume: the same, with no shift", 530, 1000, maxima(None)),
    ]
    paths = _paths(example.network, [(1, 2, 3), (-5, 1, 2), (0.1, 0.2, -0.3)], 1.0)
    picture = Picture(
        "box-history", "f and ‖h‖ against time.", histories(example.problem, paths, 0.2)
    )
    remark = (
        "The 53% is claimed for the shifted network. Only the unshifted one is drawn to maxima, "
        "and how often depends on λ₀."
    )
    setting = (
        "μ = ρ = 10. x and λ₀ are uniform in [−10, 10], and each start runs until it settles. "
        "A published share is shown out of 1,000."
    )
    return Section("The largest box in a sphere", setting, claims, [picture], remark)


def circuits() -> Section:
    example, claims, pictures = load("least-norm"), [], []
    newton = NewtonFlow(example.problem, 10.0)
    for network in (example.network, newton):
        for form in ("implicit", "conductance"):
            subject = f"The {form} circuit of {type(network).__name__}"
            ours, agrees = "not run: ngspice is not on PATH", None
            if shutil.which("ngspice"):
                real = circuit.run(circuit.netlist(network, example.x0, 1.0, form=form))
                ideal = simulate(network, example.x0, real.ts)
                gap = np.abs(real.x - ideal.x).max()
                ours, agrees = f"at most {gap:.0e} V off", bool(gap < 1e-3)
                if network is newton and form == "conductance":
                    figure = plot.circuit(real, ideal).figure
                    pictures.append(Picture("circuit", f"{subject}, in ngspice.", figure))
            claims.append(Claim(subject, "follows the network", ours, agrees, "within 1 mV"))
    return Section("The circuits", "least-norm, with op-amps of gain 10⁷.", claims, pictures)


PAPER = Paper(
    "Networks for problems with equality constraints",
    "Barbarosou and Maratos, 2004 and 2005",
    (cubic_sphere, trig_box, linear_constraints, rise_of_f, spiral, box_volume, circuits),
)
