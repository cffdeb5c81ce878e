"""One answer: scaling, the choice of network, derivatives and SciPy's interface. Private."""
