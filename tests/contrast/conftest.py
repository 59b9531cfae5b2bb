from ..analysis.conftest import workplace  # noqa: F401
