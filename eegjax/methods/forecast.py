"""Telling the user early how long a run will take."""

import dataclasses
import sys
import time
from collections.abc import Callable, Sequence

from eegjax.hosts import is_leader
from eegjax.methods.method import Member, Method, Study
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.store import Store

_FIRST_SECONDS, _LEAST_SECONDS = 20, 5  # For how long a run's first cohort is timed, and a later one.
_WORTH_SAYING, _WORTH_SHORTENING = 60, 3 * 3600
_NOTICEABLE = 0.25  # The share by which the time left must differ from what was said, to be said again.


@dataclasses.dataclass
class _Cohort:
    model: Method
    members: Sequence[Member]
    rate: float | None = None  # In seconds for each unit of `Forecast._work`.


class Forecast:
    """Prints the time that is left of all the cohorts of a run, once it is known and whenever it has changed much.

    Args:
        ways_to_shorten: Returns what is printed, once, for a run of more than a few hours.
    """

    def __init__(
        self, method: Method, study: Study, members: Sequence[Member], store: Store, ways_to_shorten: Callable[[], str]
    ) -> None:
        cohorts = [_Cohort(fitting.models()[0], cohort) for fitting, cohort in method.cohorts(study, members)]
        self._cohorts = [cohort for cohort in cohorts if cohort.model.learns]
        self._store, self._counts = store, study.windowing.counts(study.trials)
        self._ways_to_shorten: Callable[[], str] | None = ways_to_shorten
        self._began: float | None = None
        self._end: float | None = None  # As it was last said.

    def watch(self, member: Member, left: Callable[[], float], *, at_once: bool = False) -> Callable[[float], None]:
        """Returns a function to call with each piece of work that the member's cohort has done.

        The clock starts at the first call, which leaves compilation out. It tells how long such work really takes.

        Args:
            left: Returns the cohort's remaining work, in the same unit.
            at_once: Whether that unit is about a second, and the pieces are too long to wait for.
        """
        cohort = self._cohort_of(member)
        assert cohort is not None
        per_work, done = left() / self._work(cohort), 0.0
        began: float | None = None
        due = 0.0

        def tick(piece: float) -> None:
            nonlocal began, done, due
            now = time.monotonic()
            if began is None:
                began, self._began = now, now if self._began is None else self._began
                due = max(self._began + _FIRST_SECONDS - now, _LEAST_SECONDS)
            elif (done := done + piece) and (elapsed := now - began) >= due:
                cohort.rate, due = per_work * elapsed / done, 10 * elapsed
                self._say(cohort, left() * elapsed / done)

        cohort.rate = per_work if cohort.model.has_epochs else None
        if at_once:
            self._say(cohort, left())
        return tick

    def waits_for(self, member: Member) -> bool:
        """Returns whether the member is in a cohort that is yet to be timed. For networks, all hosts agree on that."""
        return (cohort := self._cohort_of(member)) is not None and cohort.rate is None

    def _cohort_of(self, member: Member) -> _Cohort | None:
        return next((each for each in self._cohorts if any(member.name == other.name for other in each.members)), None)

    def _work(self, cohort: _Cohort) -> float:
        """Returns the windows that a cohort of networks has yet to train on, or else the members that are left."""
        model, waiting = cohort.model, [member for member in cohort.members if not self._store.holds(member)]
        if not isinstance(model, NetworkMethod):
            return len(waiting)
        epochs_left = ((member, model.epochs - self._store.epochs_done(member)) for member in waiting)
        return sum(model.epoch_size(self._counts[member.fold.train]) * epochs for member, epochs in epochs_left)

    def _say(self, timed: _Cohort, seconds: float) -> None:
        guessed, left_out, stops_early = [], [], getattr(timed.model, "patience", None)
        for other in self._cohorts:
            if other is timed or not (work := self._work(other)):
                continue
            if other.rate is None and other.model.has_epochs != timed.model.has_epochs:
                left_out.append(other.model.name)
                continue
            seconds += work * (other.rate or timed.rate or 0)
            stops_early = stops_early or getattr(other.model, "patience", None)
            guessed += [other.model.name] * (other.rate is None and other.model.name != timed.model.name)
        now = time.monotonic()
        said = 0 if self._end is None else max(self._end - now, 0)
        if abs(seconds - said) < max(_WORTH_SAYING, _NOTICEABLE * said):
            return
        self._end, amount = now + seconds, f"{'at most' if stops_early else 'about'} {duration(seconds)}"
        text = f"Expected training time: {amount} from now{', as models may stop early' * bool(stops_early)}."
        for names, how in ((guessed, f"counted at the speed of {timed.model.name}"), (left_out, "left out")):
            text += f" Not timed yet, and {how}: {', '.join(dict.fromkeys(names))}." * bool(names)
        if seconds > _WORTH_SHORTENING and self._ways_to_shorten:
            text, self._ways_to_shorten = f"{text}\n{self._ways_to_shorten()}", None
        if is_leader():  # Unlike `show`, `print` puts it above a progress bar.
            print(text, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Returns words such as "5.6 days"."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 1.5 * size), ("seconds", 1))
    return f"{seconds / size:.{int(size > 1 and seconds < 10 * size)}f} {unit}"
