"""Saving a network's gains as JSON, and loading them into another network of its kind."""

import json
from pathlib import Path
from typing import TypeVar, overload

import numpy as np
from jaxtyping import Array

from .._files import check_stamp, replacing, stamp
from .._types import FilePath, Numbers
from ..networks import (
    AbstractNetwork,
    Field,
    as_network,
    gains_of,
    metric_gain,
    optional_gains,
    scalar_gain,
    signed_gain,
    signed_gains,
    with_gains,
)

_VERSION = 1  # Of the file format.
Network = TypeVar("Network", bound=AbstractNetwork)


def save_gains(path: FilePath, network: AbstractNetwork | Field) -> None:
    """Write a network's gains to a JSON file. The problem is not saved."""
    network = as_network(network)
    gains = {name: np.asarray(value).tolist() for name, value in gains_of(network).items()}
    text = json.dumps(
        stamp("gains", _VERSION) | dict(network=type(network).__name__, gains=gains), indent=1
    )
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


@overload
def load_gains(path: FilePath, network: Network) -> Network: ...
@overload
def load_gains(path: FilePath, network: Field) -> AbstractNetwork: ...
def load_gains(path: FilePath, network: AbstractNetwork | Field) -> AbstractNetwork:
    """`network`, with the gains from a file that was saved for a network of its kind."""
    network = as_network(network)
    try:
        saved = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is cut short, damaged or not a gains file: {error}") from None
    check_stamp(saved, "gains", _VERSION, path)
    own, gains = gains_of(network), saved.get("gains")
    if (
        saved.get("network") != type(network).__name__
        or not isinstance(gains, dict)
        or set(gains) - set(own)
    ):
        raise ValueError(
            f"{path} holds the gains {list(gains or ())} of {saved.get('network')}, but this is "
            f"{type(network).__name__}, with {list(own)}."
        )
    try:
        return with_gains(network, {name: _checked(network, name, v) for name, v in gains.items()})
    except ValueError as error:
        raise ValueError(f"{path} holds a gain that this network cannot take. {error}") from None


def _checked(network: AbstractNetwork, name: str, value: Numbers) -> Array:
    if name in optional_gains(network) and np.ndim(value) == 0:
        return scalar_gain(value, name, or_zero=True)
    return (signed_gain if _any_sign(network, name) else metric_gain)(value, name)


def _any_sign(network: AbstractNetwork, name: str) -> bool:
    """Whether a gain may be negative. One that is frozen need not be declared signed."""
    try:
        metric_gain(gains_of(network)[name], name)
    except ValueError:
        return True
    return name in signed_gains(network)
