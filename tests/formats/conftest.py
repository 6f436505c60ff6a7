import pytest
from measurements import CALIBRATION_ENV as ENV

import jaxgb as gb


@pytest.fixture
def read(tmp_path):
    def read(text=ENV, name="sea.env", **companions):
        for suffix, content in companions.items():
            (tmp_path / f"sea.{suffix}").write_text(content)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return gb.read_env(tmp_path / name)

    return read
