"""A checkpoint: a folder of parts, or files of finished members, from which a batch can go on."""

import dataclasses
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._base.errors import InputError, plural, warn
from .._base.files import as_path, digest, temporary_beside
from .._base.settings import Rules
from .._data.bootstrap import Draws, Replicates, draws_of, of_whole_runs
from .._trees.storage import NewerFormat
from .._trees.tree import Member
from .lock import locked
from .parts import Part, is_part, named_like_parts, read_part, write_part
from .sources import CountSource, ReplicateSource

_SECONDS_PER_PART = 1.0  # the work that a kill can cost, besides the models under way


class Checkpoint:
    """Holds the folder's lock while it is entered.

    Every part names the settings and the data it came from, so each stands alone and the damage
    of one never costs another. No file but a part is ever deleted, and none is replaced.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = as_path(folder)
        self.settings: dict[str, object] = {}  # these must match for a batch to resume
        self._waiting: list[tuple[int, Member]] = []  # finished, but not yet written
        self._digests: dict[int, str] = {}
        self._unverified: dict[int, str] = {}  # digests of stored members not yet seen again
        self._failure: OSError | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(locked(self.folder))
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.__exit__(*error)

    def parts(self) -> list[Path]:
        return list(filter(is_part, named_like_parts(self.folder)))

    def clear(self) -> None:
        for path in self.parts():
            _remove(path)

    def discard(self) -> None:
        """Make way for a new run. If that is refused, or stores nothing, the parts come back."""
        hidden = {path: path.rename(temporary_beside(path)) for path in self.parts()}

        def settle(_: object, error: BaseException | None, __: object) -> None:
            if isinstance(error, InputError) or (error and not self.parts()):
                self.clear()
                for path, temporary in hidden.items():
                    temporary.rename(path)
            for temporary in hidden.values():
                _remove(temporary)

        self._exits.push(settle)

    def stored_seed(self) -> int | None:
        seed = self._stored_settings().get("seed")
        return seed if isinstance(seed, int) else None

    def _stored_settings(self) -> dict[str, object]:
        """Those of the first part that can be read."""
        for path in self.parts():
            with suppress(InputError):
                return read_part(path).settings
        return {}

    def as_begun(self, replicates: Replicates, rules: Rules) -> Replicates:
        """These replicates, or those of whole runs if an earlier version began the batch so."""
        if self.parts() and (earlier := of_whole_runs(replicates)) is not None:
            draws = draws_of(earlier)
            settings = self.settings | dataclasses.asdict(rules) | _settings_of(draws)
            if settings == self._stored_settings():
                warn(
                    f"the checkpoint was begun with {draws.sampler.description}, and is finished "
                    "with those; one of them holds over a tenth of the frames, so the intervals "
                    "are too narrow. A new run in another folder cuts the trajectories into blocks"
                )
                return earlier
        return replicates

    def resume(
        self, sources: Iterator[CountSource], total: int | None, draws: Draws | None, rules: Rules
    ) -> tuple[dict[int, Member], Iterator[CountSource]]:
        """The trees that are already there, and the sources that are not."""
        self._waiting, self._unverified = [], {}
        self.settings |= dataclasses.asdict(rules)
        if draws is None:
            self.settings["number of models"] = total
        else:
            self.settings |= _settings_of(draws)
        parts = list(self._stored())
        if draws is not None:
            finished = _still_drawn(parts, draws)
            return finished, (source for source in sources if source.index not in finished)
        finished = {index: member for part in parts for index, member in part.members.items()}
        self._unverified = {index: one for part in parts for index, one in part.digests.items()}
        return finished, self._unfinished(sources)

    def add(self, source: CountSource, member: Member) -> None:
        assert source.index is not None
        self._waiting.append((source.index, member))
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
        # Nothing is added until every stored member has matched the input: it may be other data.
        if not self._unverified and (count := len(self._waiting)):
            members = dict(self._waiting[:count])
            write_part(self.folder, Part(self.settings, members, self._digests, np.__version__))
            del self._waiting[:count]

    def _stored(self) -> Iterator[Part]:
        for path in named_like_parts(self.folder):
            if not is_part(path):
                warn(
                    f"{path} is no readable checkpoint part, and is left alone; if it was one, it "
                    "is damaged, and will be computed again"
                )
                continue
            try:
                part = read_part(path)
            except NewerFormat as error:
                raise InputError(f"{path}: {error}") from None
            except InputError:
                warn(f"the checkpoint part {path} is damaged, and will be computed again")
                _remove(path)
                continue
            self._check_same(part.settings)
            yield part

    def _unfinished(self, sources: Iterator[CountSource]) -> Iterator[CountSource]:
        """A user's matrices are compared with the stored members one by one, as they come."""
        for source in map(CountSource.held, sources):
            assert source.index is not None
            counts = source.counts()
            fingerprint = digest(counts.indptr, counts.indices, counts.data)
            if source.index not in self._unverified:
                self._digests[source.index] = fingerprint
                yield source
            elif self._unverified[source.index] == fingerprint:
                del self._unverified[source.index]
            else:
                raise self.refusal(f"the input data of {source.name} differ")
        if self._unverified:
            raise self.refusal(
                f"it holds batch member {max(self._unverified)}, which this input lacks"
            )

    def _check_same(self, stored: dict[str, object]) -> None:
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


def _settings_of(draws: Draws) -> dict[str, object]:
    return {
        "seed": draws.seed,
        "n_replicates": len(draws),
        "first replicate and step": [draws.numbers.start, draws.numbers.step],
        "resampling": draws.sampler.description,
        "input data": digest(*draws.sampler.source),
    }


def _still_drawn(parts: list[Part], draws: Draws) -> dict[int, Member]:
    """The stored replicates, except those that another version of NumPy drew differently."""
    finished, differing = {}, set()
    for part in parts:
        for index, member in part.members.items():
            if ReplicateSource(draws, index).gave(member, part.numpy_version):
                finished[index] = member
            else:
                differing.add(index)
    if differing := differing - finished.keys():
        warn(
            f"the checkpoint has {plural(len(differing), 'replicate')} that NumPy {np.__version__} "
            "draws otherwise than the NumPy that began the run; such trees are grown again"
        )
    return finished


def _remove(part: Path) -> None:
    try:
        part.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"cannot remove {part}: {error.strerror}") from error
