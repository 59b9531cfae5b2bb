"""Choosing the engine."""

from .._base.errors import BackendError, warn
from .._base.machine import usable_cores
from .._base.settings import Hardware
from . import Engine, reference
from .cuda import cupy_installed, open_engine
from .threads import threaded

# A GPU gives each model one thread block, which a CPU core is expected to beat. It wins by
# running many models at once, so `auto` asks for several models per core.
_GPU_MODELS_PER_CORE, _GPU_MIN_MODELS = 4, 32

_reported: set[str] = set()


def choose_engine(hardware: Hardware, variant: str, n_models: int | None) -> tuple[str, Engine]:
    """The name and engine for a batch; `n_models` is None if its size is not known."""
    backend, threads = hardware.backend, hardware.threads or usable_cores()
    if variant == "classic" and backend in ("cuda", "numpy"):
        raise BackendError(
            f"the {backend} back end cannot run variant='classic', which runs on the CPU engine "
            "only; use backend='cpu' or 'auto'"
        )
    if backend == "cuda" or (
        backend == "auto" and variant == "paper" and _wants_gpu(hardware, threads, n_models)
    ):
        try:
            return "cuda", open_engine(hardware.devices, threads, n_models)
        except BackendError as error:
            if backend == "cuda":
                raise
            report_fallback(error, "the CPU")
    if backend != "numpy":
        try:
            return "cpu", _cpu_engine(variant, threads)
        except BackendError as error:
            if backend != "auto" or variant == "classic":
                raise
            report_fallback(error, "the slow numpy back end")
    return "numpy", threaded(reference.solve, threads)


def has_gpu(hardware: Hardware, variant: str) -> bool:
    """Whether a long batch would use a GPU in this process. Opens and tests the devices."""
    return choose_engine(hardware, variant, None)[0] == "cuda"


def report_fallback(error: BackendError, substitute: str) -> None:
    if str(error) not in _reported:
        _reported.add(str(error))
        warn(f"using {substitute}, because {error}")


def _wants_gpu(hardware: Hardware, threads: int, n_models: int | None) -> bool:
    enough = n_models is None or n_models >= max(_GPU_MIN_MODELS, _GPU_MODELS_PER_CORE * threads)
    return hardware.devices is not None or (enough and cupy_installed())


def _cpu_engine(variant: str, threads: int) -> Engine:
    try:
        if variant == "classic":
            from .cpu.classic import solve
        else:
            from .cpu.paper import solve
    except ImportError as error:
        raise BackendError(
            f"the cpu back end cannot import Numba ({error}); install versions of Numba and NumPy "
            "that fit each other"
        ) from error
    return threaded(solve, threads)
