import pytest

from neurodyn.portfolio import read_returns


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        path = tmp_path / "prices.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_returns(path, **options)

    return call
