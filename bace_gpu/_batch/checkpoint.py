"""A folder of finished parts, from which an interrupted batch goes on."""

import dataclasses
import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from .._base.errors import InputError, warn
from .._base.files import UNFINISHED, digest
from .._base.settings import Rules
from .._data.bootstrap import Draws
from .._trees import storage
from .._trees.tree import Grown, Tree
from .jobs import Job

_PARTS = "bace-part-*.npz"
_LOCK = ".bace.lock"
_SECONDS_PER_PART = 1.0  # the work that a kill can cost, besides the models under way


class Checkpoint:
    """Holds the folder's lock while it is entered.

    Every part names the settings and the data it came from, so each stands alone and the damage
    of one never costs another.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.settings: dict[str, Any] = {}  # a caller may add what it wants named in a refusal
        self._waiting: list[tuple[int, str, Tree]] = []
        self._digests: dict[int | None, str] = {}
        self._unverified: dict[int, str] = {}  # fingerprints of stored members not yet met
        self._failure: OSError | None = None

    def __enter__(self) -> Self:
        from filelock import FileLock, Timeout

        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.folder / _LOCK)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another run is writing to {self.folder}") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror}") from None
        for leftover in self.folder.glob(UNFINISHED):
            leftover.unlink()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # Windows cannot remove a file that is open
            (self.folder / _LOCK).unlink()
        self._lock.release()

    def parts(self) -> list[Path]:
        return sorted(self.folder.glob(_PARTS))

    def clear(self) -> None:
        for part in self.parts():
            part.unlink()

    def stored_seed(self) -> int | None:
        for part in self.parts():
            with suppress(InputError):
                return _read_part(part)[0].get("seed")
        return None

    def resume(
        self, jobs: Iterator[Job], total: int | None, draws: Draws | None, rules: Rules
    ) -> tuple[dict[int, Grown], Iterator[Job]]:
        """The trees that are already there, and the jobs that are not."""
        self._waiting, self._unverified = [], {}
        self.settings |= dataclasses.asdict(rules)
        if draws is None:
            self.settings["number of models"] = total
        else:
            numbers = draws.numbers
            self.settings |= {
                "seed": draws.seed,
                "n_replicates": len(draws),
                "first replicate and step": [numbers.start, numbers.step],
                "resampling": draws.sampler.description,
                "input data": digest(*draws.sampler.source),
            }
        finished, digests = {}, {}
        for part in self.parts():
            try:
                settings, members = _read_part(part)
            except InputError as error:
                if isinstance(error, storage.NewerFormat):
                    raise InputError(f"{part}: {error}") from None
                warn(f"the checkpoint part {part} is damaged, and will be computed again")
                part.unlink()
                continue
            self._check_same(settings)
            for index, fingerprint, tree in members:
                finished[index], digests[index] = Grown(tree, {}), fingerprint
        if draws is not None:
            return finished, (job for job in jobs if job.index not in finished)
        self._unverified = digests
        return finished, self._unfinished(jobs)

    def add(self, job: Job, grown: Grown) -> None:
        assert job.index is not None
        self._waiting.append((job.index, self._digests.pop(job.index, ""), grown.tree))
        if self._failure is not None:
            raise self._failure

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Write what `add` collects, by the clock: the next tree may be a long time coming."""
        over = threading.Event()

        def keep_saving() -> None:
            try:
                while not over.wait(_SECONDS_PER_PART):
                    self._write()
                self._write()
            except OSError as error:
                advice = "the finished parts are kept, and the same run goes on from them"
                self._failure = OSError(error.errno, f"{error.strerror}; {advice}")

        writer = threading.Thread(target=keep_saving, name="bace_gpu-checkpoint")
        writer.start()
        try:
            yield
        finally:
            over.set()
            writer.join()
        if self._failure is not None:
            raise self._failure

    def _write(self) -> None:
        # Until every stored member has been met, this may yet turn out to be another run.
        if not self._unverified and (count := len(self._waiting)):
            indices, digests, trees = zip(*self._waiting[:count], strict=True)
            path = self.folder / _PARTS.replace("*", f"{indices[0]:08}")
            settings = json.dumps(self.settings)
            storage.save(path, "part", trees, indices=indices, digests=digests, settings=settings)
            del self._waiting[:count]

    def _unfinished(self, jobs: Iterator[Job]) -> Iterator[Job]:
        """Matrices from elsewhere are recognised one by one, as they come."""
        for job in map(Job.held, jobs):
            counts = job.counts()
            fingerprint = digest(counts.indptr, counts.indices, counts.data)
            if job.index not in self._unverified:
                self._digests[job.index] = fingerprint
                yield job
            elif self._unverified[job.index] == fingerprint:
                del self._unverified[job.index]
            else:
                raise self.refusal(f"the input data of {job.name} differ")
        if self._unverified:
            raise self.refusal(
                f"it holds batch member {max(self._unverified)}, which this input lacks"
            )

    def _check_same(self, stored: dict[str, Any]) -> None:
        differences = [
            "the input data differ"
            if name == "input data"
            else f"{name} was {stored.get(name)!r} and is now {self.settings.get(name)!r}"
            for name in self.settings | stored
            if stored.get(name) != self.settings.get(name)
        ]
        if differences:
            raise self.refusal("; ".join(differences))

    def refusal(self, reason: str) -> InputError:
        return OtherRun(
            f"{self.folder} holds the checkpoint of another run: {reason}. Repeat that run, "
            "choose another folder, or discard the checkpoint (--force)"
        )


class OtherRun(InputError):
    """The folder's parts belong to other inputs or settings."""


def _read_part(path: Path) -> tuple[dict[str, Any], list[tuple[int, str, Tree]]]:
    trees, fields = storage.read(path)
    try:
        members = zip(fields["indices"].tolist(), fields["digests"].tolist(), trees, strict=True)
        return json.loads(str(fields["settings"])), list(members)
    except (KeyError, ValueError) as error:
        raise InputError(f"not a checkpoint part ({error})") from None
