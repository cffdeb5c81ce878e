"""Every exported network on every example that it accepts."""

import inspect

import pytest

import neurodyn as nd

NETWORKS = [
    cls
    for cls in vars(nd).values()
    if inspect.isclass(cls) and issubclass(cls, nd.AbstractNetwork) and not inspect.isabstract(cls)
]


def build(cls, example):
    if isinstance(example.network, cls):
        return example.network
    return cls(example.problem)


@pytest.mark.parametrize("name", nd.examples.names())
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_network_on_example(cls, name):
    example = nd.examples.load(name)
    x0 = example.x0
    try:
        network = build(cls, example)
        result = nd.solve(network, x0, max_steps=5_000)
    except ValueError as refusal:
        assert cls.__name__ in str(refusal)
        return
    assert result.success == (name != "spiral")
