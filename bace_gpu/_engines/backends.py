"""Which engines a batch may use."""

from collections.abc import Callable
from importlib import import_module

from .._base.errors import BackendError, warn
from .._base.settings import Hardware
from . import Solver, reference
from .cuda import Gpu, cupy_installed, open_engine

_reported: set[str] = set()


def check_variant(hardware: Hardware, variant: str) -> None:
    if variant == "classic" and hardware.backend in ("cuda", "numpy"):
        raise BackendError(
            f"the {hardware.backend} back end cannot run variant='classic', which runs on the CPU "
            "engine only; use backend='cpu' or 'auto'"
        )


def core_engine(backend: str, variant: str) -> tuple[str, Solver]:
    """The name of the engine that the cores run, and its function for one model."""
    if backend != "numpy":
        try:
            return "cpu", import_module(f".cpu.{variant}", __package__).solve
        except ImportError as cause:
            error = BackendError(
                f"the cpu back end cannot import Numba ({cause}); install versions of Numba and "
                "NumPy that fit each other"
            )
            if backend != "auto" or variant == "classic":
                raise error from cause
            report_fallback(error, "the slow numpy back end")
    return "numpy", reference.solve


def may_use_gpu(hardware: Hardware, variant: str) -> bool:
    if hardware.backend == "auto" and variant == "paper":
        return hardware.devices is not None or cupy_installed()
    return hardware.backend == "cuda"


def open_gpus(hardware: Hardware, cancelled: Callable[[], bool] = lambda: False) -> list[Gpu]:
    return open_engine(hardware.devices, cancelled)


def has_gpu(hardware: Hardware, variant: str) -> bool:
    """Whether a long batch would use a GPU in this process. Opens and tests the devices."""
    check_variant(hardware, variant)
    try:
        return may_use_gpu(hardware, variant) and bool(open_gpus(hardware))
    except BackendError as error:
        if hardware.backend == "cuda":
            raise
        report_fallback(error, "the CPU")
        return False


def report_fallback(error: BackendError, substitute: str) -> None:
    if str(error) not in _reported:
        _reported.add(str(error))
        warn(f"using {substitute}, because {error}")
