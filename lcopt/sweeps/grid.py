"""The points of a sweep: every setting, with every method or policy and every seed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from lcopt.files.records import version_for
from lcopt.online.laws import RandomPackets
from lcopt.sweeps.digest import Digest, digest
from lcopt.system.link import Link
from lcopt.times.series import elapsed_before, timed_power


@dataclass(frozen=True)
class Setting:
    """One combination of the varied values.

    Attributes:
        labels: What the table shows for each field.
        link: The link that they make, or why they make none.
        scale: The factor on the harvest.
    """

    labels: Mapping[str, Any]
    link: Link | str
    scale: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """All that decides a sweep's results. Points count through seeds, then runs, then settings.

    Attributes:
        settings: The combinations of the varied values.
        runs: By name, None for an offline method, and for a policy its name or its factory.
        seeds: The seeds of the traces, or (None,) for a known harvest.
        harvest: Powers in W, a trace, a Series in time, packets, or the model that traces are
            drawn from.
        frames: The length of a drawn trace.
        options: The keywords of `solve` that are set.
    """

    settings: Sequence[Setting]
    runs: Mapping[str, str | Callable[..., Any] | None]
    seeds: Sequence[Any]
    harvest: Any
    frames: Any
    options: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.settings) * len(self.runs) * len(self.seeds)

    @property
    def links(self) -> list[Link]:
        """The link of each setting that makes one."""
        return [each.link for each in self.settings if isinstance(each.link, Link)]

    @property
    def has_policies(self) -> bool:
        """Whether any run is of an online policy."""
        return any(maker is not None for maker in self.runs.values())

    @property
    def version(self) -> int:
        """The oldest version of the store that can hold this sweep."""
        new = (self.has_policies and self.options) or isinstance(self.harvest, RandomPackets)
        least = 2 if new else 1
        return max(least, *(version_for(link, self.harvest) for link in self.links))

    def locate(self, point: int) -> tuple[Setting, str, Any]:
        """Return a point's setting, the name of its method or policy, and its seed."""
        rest, seed = divmod(point, len(self.seeds))
        setting, run = divmod(rest, len(self.runs))
        return self.settings[setting], list(self.runs)[run], self.seeds[seed]

    def labels(self, point: int) -> dict[str, Any]:
        """Return the columns that say which point this is."""
        setting, name, seed = self.locate(point)
        return {**setting.labels, "method": name} | ({} if seed is None else {"seed": seed})

    def fingerprint(self) -> Digest:
        """Return a hash that differs between any two sweeps whose results could differ."""
        settings = [(s.labels, isinstance(s.link, Link) and s.link, s.scale) for s in self.settings]
        harvest: Any = self.harvest
        if timed := timed_power(harvest, None):
            harvest = (timed[0].edges, timed[0].start, timed[1])
            # A series on the link is aligned with the harvest's own elapsed time.
            if self.version > 1:
                harvest += (elapsed_before(self.harvest),)
        return digest((settings, self.runs, self.seeds, harvest, self.frames, self.options))

    def batches(self, points: Iterable[int], most: int) -> list[list[int]]:
        """Group `points` by the policy that they share, so that it is built once for `most`."""
        result = []
        for _, members in groupby(points, lambda point: point // len(self.seeds)):
            alike = list(members)
            size = most if isinstance(self.runs[self.locate(alike[0])[1]], str) else 1
            result += [alike[start : start + size] for start in range(0, len(alike), size)]
        return result
