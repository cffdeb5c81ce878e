"""Networks as analog circuits of op-amps, resistors, capacitors and controlled sources."""

from ._board import OpAmp
from ._netlist import netlist
from ._ngspice import Transient, run
from ._spread import Spread, spread

__all__ = ["OpAmp", "Spread", "Transient", "netlist", "run", "spread"]
