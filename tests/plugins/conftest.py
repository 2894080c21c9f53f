import pytest
from hardware.ionq_server import ionq_server


@pytest.fixture
def server():
    with ionq_server() as started:
        yield started
