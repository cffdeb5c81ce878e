"""Networks as analog circuits of op-amps, resistors, capacitors and controlled sources."""

from ._board import OpAmp
from ._netlist import netlist
from ._ngspice import Transient, run

__all__ = ["OpAmp", "Transient", "netlist", "run"]
