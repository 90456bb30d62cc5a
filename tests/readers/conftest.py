import pytest

import lcopt


@pytest.fixture
def save(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **options: lcopt.read_harvest(save(content), **options)


@pytest.fixture
def refusal(read):
    """Return the message with which a harvest file is refused."""

    def message(content, **options):
        with pytest.raises(lcopt.InputError) as caught:
            read(content, **options)
        return str(caught.value).split(": ", 1)[-1]

    return message
