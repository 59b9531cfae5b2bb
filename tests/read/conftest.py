import io

import pytest


@pytest.fixture
def file(tmp_path):
    """Writes text, bytes, or whatever a function puts into a stream, under a meaningless name."""

    def write(content, name="input"):
        if callable(content):
            content(stream := io.BytesIO())
            content = stream.getvalue()
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
