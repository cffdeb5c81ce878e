"""The networks that the package exports."""

import inspect

import neurodyn as nd

NETWORKS = [
    cls
    for cls in vars(nd).values()
    if inspect.isclass(cls) and issubclass(cls, nd.AbstractNetwork) and not inspect.isabstract(cls)
]
