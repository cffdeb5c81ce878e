"""The parts of a circuit, and the stages built from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics._arrays import positive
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


class Board:
    """Collects a netlist's lines, and each node's voltage at the `times`, which begin at 0."""

    def __init__(
        self, opamp: OpAmp, tolerance: float, rng: np.random.Generator, lag: float, times: Any
    ) -> None:
        self.opamp, self._tolerance, self._rng = opamp, tolerance, rng
        self._lag = lag
        self.lines: list[str] = []
        self.volts: dict[str, float] = {}
        self._paths: dict[str, np.ndarray] = {"time": np.asarray(times)}
        self._shared = 0
        self._inverted: set[str] = set()

    def section(self, *comments: str) -> None:
        self.lines += ["", *(f"* {comment}" for comment in comments)]

    def start(self, prefix: str, path: Any) -> list[str]:
        """Nodes for a vector, from its values along the flow: one row for each time."""
        columns = np.asarray(path, float).T
        return [self._follow(f"{prefix}{i + 1}", column) for i, column in enumerate(columns)]

    def _follow(self, node: str, path: np.ndarray) -> str:
        self._paths[node], self.volts[node] = path, float(path[0])
        return node

    def _resistor(self, name: str, a: str, b: str, ohms: float) -> None:
        ohms *= 1 + self._tolerance * self._rng.uniform(-1, 1)
        self.lines.append(f"R{name} {a} {b} {engineering(ohms)}")

    def _capacitor(self, name: str, a: str, b: str, farads: float, volts: float) -> None:
        self.lines.append(f"C{name} {a} {b} {engineering(farads)} ic={volts + 0:.12g}")

    def _amplifier(self, out: str) -> str:
        """An op-amp whose + input is grounded. Returns its virtual ground."""
        self.lines.append(f"X{out} {out}_in {out} opamp start={self.volts[out]:.12g}")
        return f"{out}_in"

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
        self.volts["ref"] = 1.0
        return "ref"

    def comparator(self, node: str, out: str, width: float) -> str:
        self.lines.append(f"X{out} {node} {out} comparator width={width:g}")
        path = self._paths[node]
        return self._follow(out, (1 + path / np.hypot(path, width)) / 2)

    def _inverse(self, node: str) -> str:
        out = f"{node}_neg"
        if node not in self._inverted:
            self._inverted.add(node)
            self.volts[out] = -self.volts[node]
            ground = self._amplifier(out)
            self._resistor(f"{out}_a", node, ground, _UNIT_RESISTOR)
            self._resistor(f"{out}_b", ground, out, _UNIT_RESISTOR)
        return out

    def integrator(self, out: str, rates: dict[str, float]) -> None:
        """d(out)/dt = −Σ rate·node. A negative rate goes through an inverter."""
        top = max(map(abs, rates.values())) or 1.0
        rates = {node: rate for node, rate in rates.items() if abs(rate) > 1e-9 * top}
        feeds = {
            node if rate > 0 else self._inverse(node): abs(rate) for node, rate in rates.items()
        }
        farads, ground = 1 / (top * _resistor_for(top)), self._amplifier(out)
        for node, rate in feeds.items():
            self._resistor(f"{out}_{node}", node, ground, 1 / (rate * farads))
        self._capacitor(out, out, ground, farads, self.volts[out])

    def servo(self, node: str, out: str, rate: float | None, loop: float | None = None) -> None:
        """An op-amp that holds `node` at zero or, through R ∥ C, makes it decay at `rate`.

        `loop` is the rate of the integrators that close the loop. With a finite bandwidth they and
        the op-amp would oscillate, so local feedback then makes it a proportional–integral stage.
        """
        ground, pace = self._amplifier(out), rate or loop or 1.0
        ohms = _resistor_for(pace)
        self._resistor(out, node, ground, ohms)
        if rate is not None:
            self._capacitor(out, node, ground, 1 / (rate * ohms), self.volts[node])
        if self.opamp.bandwidth is None or loop is None:
            return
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
        if any(" comparator " in line for line in self.lines):
            lines += [".subckt comparator in out width=1m"]
            lines += [
                "Bout out 0 V = 0.5 + 0.5 * v(in) / sqrt(v(in) * v(in) + width * width)",
                ".ends",
            ]
        return lines
