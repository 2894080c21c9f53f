import pytest


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Writes text or bytes, unchanged, to a file named "input", and returns its path."""
    path = tmp_path_factory.mktemp("readers") / "input"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def refusal(write):
    """Checks that a reader refuses the content and names the file, the line and the cause."""

    def refusal(reader, content, line, cause):
        path = write(content)
        with pytest.raises(ValueError, match=cause) as caught:
            reader(path)
        assert str(caught.value).startswith(f"{path}, line {line}: " if line else f"{path}: ")

    return refusal
