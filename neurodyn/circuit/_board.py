"""The parts of a circuit, and the stages built from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Numbers
from ..numerics import positive
from ._sources import sources_for

_PREFIXES = {
    -15: "f",
    -12: "p",
    -9: "n",
    -6: "u",
    -3: "m",
    0: "",
    3: "k",
    6: "meg",
    9: "g",
    12: "t",
}
_UNIT_RESISTOR = 10e3
# Signals keep to this share of the rails. The rest is for overshoot, and for peaks between samples.
_HEADROOM = 0.6
# An op-amp errs by its output over its gain, so even one with no rails is kept to these volts.
_NO_RAILS = 1e3


@dataclass(frozen=True)
class OpAmp:
    """A model of an op-amp. The default is near ideal.

    Attributes:
        gain: The open-loop gain at low frequency.
        bandwidth: The gain–bandwidth product in hertz, or None for no limit.
        rails: The output stays within ± this many volts, or None for no limit.
    """

    gain: float = 1e7
    bandwidth: float | None = None
    rails: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name == "gain":
                positive(value, f"The op-amp's {name}")


def engineering(value: float) -> str:
    power = min(max(3 * math.floor(math.log10(value) / 3 + 1e-12), -15), 12)
    return f"{value / 10.0**power:.9g}{_PREFIXES[power]}"


def _resistor_for(rate: float) -> float:
    """A decade between 1 kΩ and 1 MΩ that puts the capacitor for this 1/RC near 100 nF."""
    return 10.0 ** min(max(round(math.log10(1e7 / rate)), 3), 6)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)


class Resistor(NamedTuple):
    """A line whose value is drawn when the netlist is written."""

    start: str
    ohms: float


class Board:
    """Collects a netlist's lines, and each node's voltage at the `times`, which begin at 0.

    With `scale`, a signal that would come near the rails is carried on a wire `NODE_v`, divided by
    a round number. `NODE` itself keeps its true value, for the controlled sources and the output.
    """

    def __init__(self, opamp: OpAmp, scale: bool, lag: float, times: Numbers) -> None:
        self.opamp, self._lag = opamp, lag
        self._rails = (opamp.rails or _NO_RAILS) if scale else None
        self.lines: list[str | Resistor] = []
        self.volts: dict[str, float] = {}
        self._paths: dict[str, np.ndarray] = {"time": np.asarray(times)}
        self._shared = 0
        self._wires: dict[str, float] = {}
        self._driven: set[str] = set()

    def section(self, *comments: str) -> None:
        self.lines += ["", *(f"* {comment}" for comment in comments)]

    def start(self, prefix: str, path: Numbers) -> list[str]:
        """Nodes for a vector, from its values along the flow: one row for each time."""
        columns = np.asarray(path, float).T
        return [self._follow(f"{prefix}{i + 1}", column) for i, column in enumerate(columns)]

    def _follow(self, node: str, path: np.ndarray) -> str:
        self._paths[node], self.volts[node] = path, float(path[0])
        return node

    def scale(self, node: str) -> float:
        """How many units of this signal one volt stands for."""
        peak = float(
            np.max(np.abs(self._paths[node]), where=np.isfinite(self._paths[node]), initial=0)
        )
        if self._rails is None or peak <= (1 + 1e-9) * _HEADROOM * self._rails:
            return 1.0
        return _round_up(peak / (_HEADROOM * self._rails))

    def _wire(self, node: str) -> str:
        """The node that carries this signal among the op-amps."""
        if (scale := self.scale(node)) == 1:
            return node
        self._wires[node] = scale
        return self._follow(f"{node}_v", self._paths[node] / scale)

    def close(self) -> None:
        """Join each scaled wire to the true value of its signal."""
        if self._wires:
            self.section("Each node NAME_v is NAME scaled down, to stay inside the rails.")
        for node, scale in self._wires.items():
            if node in self._driven:
                self.lines.append(f"B{node} {node} 0 V = {scale:g} * v({node}_v)")
            else:
                self.lines.append(f"B{node}_v {node}_v 0 V = v({node}) / {scale:g}")

    def _resistor(self, name: str, a: str, b: str, ohms: float) -> None:
        self.lines.append(Resistor(f"R{name} {a} {b}", ohms))

    def _capacitor(self, name: str, a: str, b: str, farads: float, volts: float) -> None:
        self.lines.append(f"C{name} {a} {b} {engineering(farads)} ic={volts + 0:.12g}")

    def _amplifier(self, node: str) -> tuple[str, str]:
        """An op-amp whose + input is grounded. Returns its virtual ground and its output."""
        out = self._wire(node)
        self._driven.add(node)
        self.lines.append(f"X{out} {out}_in {out} opamp start={self.volts[out]:.12g}")
        return f"{out}_in", out

    def sources(self, prefix: str, fn: Callable, *inputs: list[str]) -> list[str]:
        """Controlled sources for `fn(t, *vectors)`, where each vector is a list of nodes."""
        shared, results, paths = sources_for(fn, inputs, prefix, self._shared + 1, self._paths)
        self._shared += len(shared)
        for node, text, lags in shared + results:
            self.lines.append(f"B{self._follow(node, paths[node])} {node} 0 V = {text}")
            if lags:
                late, first = self._follow(f"{node}_late", paths[node]), self.volts[node]
                self._resistor(node, node, late, 1e3)
                self._capacitor(
                    node, late, "0", self._lag / 1e3, first if math.isfinite(first) else 0
                )
        return [result.node for result in results]

    def reference(self) -> str:
        self.lines.append("Vref ref 0 1")
        return self._follow("ref", np.ones(len(self._paths["time"])))

    def comparator(self, node: str, out: str, width: float) -> str:
        self.lines.append(f"X{out} {node} {out} comparator width={width:g}")
        path = self._paths[node]
        return self._follow(out, (1 + path / np.hypot(path, width)) / 2)

    def _inverse(self, wire: str) -> str:
        if (out := f"{wire}_neg") not in self._driven:
            self._follow(out, -self._paths[wire])
            ground, _ = self._amplifier(out)
            self._resistor(f"{out}_a", wire, ground, _UNIT_RESISTOR)
            self._resistor(f"{out}_b", ground, out, _UNIT_RESISTOR)
        return out

    def _feeds(self, node: str, weights: dict[str, float]) -> dict[str, float]:
        """Positive weights between wires. A negative one goes through an inverter."""
        least, feeds = 1e-9 * max(map(abs, weights.values())), {}
        for source, weight in weights.items():
            if abs(weight) > least:
                wire = self._wire(source) if weight > 0 else self._inverse(self._wire(source))
                feeds[wire] = abs(weight) * self.scale(source) / self.scale(node)
        return feeds

    def integrator(self, node: str, rates: dict[str, float]) -> None:
        """d(node)/dt = −Σ rate·source."""
        feeds = self._feeds(node, rates)
        top = max(feeds.values(), default=1.0)
        farads, (ground, out) = 1 / (top * _resistor_for(top)), self._amplifier(node)
        for wire, rate in feeds.items():
            self._resistor(f"{out}_{wire}", wire, ground, 1 / (rate * farads))
        self._capacitor(out, out, ground, farads, self.volts[out])

    def summer(self, node: str, weights: dict[str, float]) -> str:
        """node = −Σ weight·source."""
        self._follow(node, -np.array([*weights.values()]) @ [self._paths[n] for n in weights])
        feeds, (ground, out) = self._feeds(node, weights), self._amplifier(node)
        back = _UNIT_RESISTOR * max(feeds.values(), default=1.0)
        for wire, weight in feeds.items():
            self._resistor(f"{out}_{wire}", wire, ground, back / weight)
        self._resistor(out, ground, out, back)
        return node

    def servo(self, source: str, node: str, rate: float | None, loop: float | None = None) -> None:
        """An op-amp that holds `source` at zero or, through R ∥ C, makes it decay at `rate`.

        `loop` is the rate of the integrators that close the loop. With a finite bandwidth they and
        the op-amp would oscillate, so local feedback then makes it a proportional–integral stage.
        """
        wire, (ground, out), pace = self._wire(source), self._amplifier(node), rate or loop or 1.0
        ohms = _resistor_for(pace)
        self._resistor(out, wire, ground, ohms)
        if rate is not None:
            self._capacitor(out, wire, ground, 1 / (rate * ohms), self.volts[wire])
        if self.opamp.bandwidth is None or loop is None:
            return
        loop *= self.scale(node) / self.scale(source)
        gain, inner = math.sqrt(2 * math.pi * self.opamp.bandwidth / loop) / 3, ground
        if rate is None:
            inner = f"{out}_fb"
            self._resistor(inner, ground, inner, gain * ohms)
        self._capacitor(f"{out}_fb", out, inner, 1 / (pace * ohms * gain), self.volts[out])

    def models(self) -> list[str]:
        amp, drive = self.opamp, "v(pole)"
        lines = [".subckt opamp minus out start=0"]
        if amp.bandwidth is None:
            drive = f"-{amp.gain:g} * v(minus)"
        else:
            # One pole: a transconductance into R ∥ C.
            lines += ["Ggain pole 0 minus 0 1m", f"Rgain pole 0 {engineering(1e3 * amp.gain)}"]
            lines += [
                f"Cpole pole 0 {engineering(1e-3 / (2 * math.pi * amp.bandwidth))} ic={{start}}"
            ]
            if amp.rails is not None:  # The inner node is held too, or it would wind up.
                lines += [
                    f"Bhold pole 0 I = max(v(pole) - {amp.rails:g}, 0) "
                    f"+ min(v(pole) + {amp.rails:g}, 0)"
                ]
        if amp.rails is not None:
            drive = f"max(-{amp.rails:g}, min({amp.rails:g}, {drive}))"
        lines += [f"Bout out 0 V = {drive}", ".ends"]
        if any(" comparator " in str(line) for line in self.lines):
            lines += [".subckt comparator in out width=1m"]
            lines += [
                "Bout out 0 V = 0.5 + 0.5 * v(in) / sqrt(v(in) * v(in) + width * width)",
                ".ends",
            ]
        return lines
