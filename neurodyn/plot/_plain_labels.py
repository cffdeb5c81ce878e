"""A study's labels in Unicode, since mathtext takes over a quarter of the time to draw them."""

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

_SYMBOLS = {"$": "", "_1": "₁", "_2": "₂", "^*": "*", " - ": " − ", r"\|": "‖", r"\dot y": "ẏ"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def without_mathtext(ax: Axes) -> None:
    # Matplotlib's own font has every one of these characters, which the user's may lack.
    family = [*rcParams["font.family"], "DejaVu Sans"]
    for axis in (ax.xaxis, ax.yaxis):
        label = axis.label.get_text()
        for source, symbol in _SYMBOLS.items():
            label = label.replace(source, symbol)
        axis.label.set(text=label, fontfamily=family)
        if axis.get_scale() != "linear":
            axis.set_major_formatter(FuncFormatter(_power_of_ten))
            axis.set_minor_formatter(NullFormatter())
            axis.set_tick_params(labelfontfamily=family)


def _power_of_ten(value: float, position: int) -> str:
    if value == 0:
        return "0"
    exponent = round(float(np.log10(abs(value))))
    if not np.isclose(abs(value), 10.0**exponent, atol=0):
        return f"{value:g}"
    return f"{'−' * int(value < 0)}10{str(exponent).translate(_RAISED)}"
