"""A search: every candidate is fitted to every fold, which answers with the best on validation data, or an average."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from eegjax.compiling import jit
from eegjax.data.exposure import Exposure
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.methods.method import Fitted, Logits, Member, Method, Study
from eegjax.methods.selection import Criterion
from eegjax.methods.store import Store
from eegjax.splits import Fold
from eegjax.target import Target

COMBINE = ("best", "average")

_SEED_STEP = 1_000_003  # So that runs with neighbouring seeds share no member.


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A method with one value for each hyper-parameter. Candidates with the same `method` object train as one cohort.

    Attributes:
        hyperparameters: For its members.
        searched: The values in which it may differ from the other candidates, by their config keys.
        part: What tells it apart from candidates with the same values, with which it is averaged.
        repeat: Which of several seeds it has, from 0.
    """

    method: Method
    hyperparameters: Mapping[str, float]
    searched: dict[str, Any]
    part: str = ""
    repeat: int = 0

    @property
    def setting(self) -> str:
        """The searched values as text."""
        return ", ".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.searched.items())

    def member(self, of_fold: Member) -> Member:
        """Returns the member that it fits for one of the search's members."""
        variant, seed = ", ".join(filter(None, (self.setting, self.part))), of_fold.seed + self.repeat * _SEED_STEP
        return dataclasses.replace(of_fold, seed=seed, hyperparameters=self.hyperparameters, variant=variant)


@dataclasses.dataclass(frozen=True)
class Search(Method):
    """Takes each fold's `best` setting by the criterion, or the `average` of all."""

    candidates: Sequence[Candidate]
    combine: str = "best"
    criterion: Criterion = dataclasses.field(default_factory=Criterion)

    def alternatives(self) -> list[dict[int, Candidate]]:
        """Returns what a fold chooses among: sets of candidates, by index, that are averaged."""
        by_setting: dict[str, dict[int, Candidate]] = {}
        for index, candidate in enumerate(self.candidates):
            by_setting.setdefault(candidate.setting if self.combine == "best" else "", {})[index] = candidate
        return list(by_setting.values())

    def cohorts(self, study: Study, members: Sequence[Member]) -> Iterator[tuple[Method, Sequence[Member]]]:
        for method, cohort in self._by_method(members):
            yield from method.cohorts(study, cohort)

    def layers(self) -> list[Method]:
        return [self, *(layer for candidate in self.candidates for layer in candidate.method.layers())]

    def prepare(self, study: Study, folds: Sequence[Fold]) -> tuple[Self, list[Note]]:
        prepared = {id(method): method.prepare(study, folds) for method in self._methods}
        if (count := len(self.alternatives())) > 1 and (bare := [fold for fold in folds if not len(fold.validation)]):
            raise UserError(
                f"The config lists {count} candidates, but fold {bare[0].name!r} has no validation trials to choose "
                "on. Give each key one value, set model.combine='average', or raise protocol.validation_fraction."
            )
        candidates = [dataclasses.replace(old, method=prepared[id(old.method)][0]) for old in self.candidates]
        notes = dict.fromkeys(note for _, notes in prepared.values() for note in notes)
        return dataclasses.replace(self, candidates=candidates), list(notes)

    def reads(self, study: Study, fold: Fold) -> Exposure:
        exposure = super().reads(study, fold)
        for method in self._methods:
            exposure |= method.reads(study, fold)
        return exposure

    def fit(self, study: Study, members: Sequence[Member], store: Store) -> Iterator[Fitted]:
        counts, alternatives = study.windowing.counts(study.trials), self.alternatives()
        score, target = jit(self.criterion.score), study.trials.target
        size = max(counts[member.fold.validation].sum() for member in members)
        names = {member.name: [tried.member(member).name for tried in self.candidates] for member in members}
        of_candidate = {name: member for member in members for name in names[member.name]}
        by_name: dict[str, Fitted] = {}
        for fitted in store.fit_in_turns(study, list(self._by_method(members))):
            by_name[fitted.name], member = fitted, of_candidate[fitted.name]
            if any(name not in by_name for name in names[member.name]):
                continue
            notes = [note for name in names[member.name] for note in by_name[name].all_notes()]
            averages, best, details = [_average(member, listed, by_name, target) for listed in alternatives], 0, {}
            if len(averages) > 1:
                windows = study.windowing.cut(study.trials, member.fold.validation)
                labels = member.fold.labels_in(study.trials.table)
                targets = self.criterion.targets(study.trials, member.fold, windows, labels, size=size)
                padded = (np.pad(tried.validation_logits, [(0, size - len(windows)), (0, 0)]) for tried in averages)
                scores, losses = np.array([score(logits, targets) for logits in padded], float).T
                scores[[not tried.trained for tried in averages]] = np.nan
                # The best score wins, then the lowest loss, then the first that was listed. NaN sorts last.
                best = int(np.lexsort((losses, -scores))[0])
                entries = [
                    {"settings": listed[min(listed)].searched, "validation_score": value, "validation_loss": loss}
                    for listed, value, loss in zip(alternatives, scores.tolist(), losses.tolist(), strict=True)
                ]
                details = {"chosen": entries[best]["settings"], "candidates": entries}
            yield dataclasses.replace(averages[best], details=details, notes=notes)

    def _by_method(self, members: Sequence[Member]) -> Iterator[tuple[Method, list[Member]]]:
        for method in self._methods:
            sharing = [candidate for candidate in self.candidates if candidate.method is method]
            # A fold's candidates are neighbours, so that they share a device's copy of the signal.
            yield method, [candidate.member(member) for member in members for candidate in sharing]

    @property
    def _methods(self) -> list[Method]:
        return list({id(candidate.method): candidate.method for candidate in self.candidates}.values())


def _average(
    member: Member, candidates: Mapping[int, Candidate], by_name: Mapping[str, Fitted], target: Target
) -> Fitted:
    """Returns the mean answer of those that trained. Each setting has the same weight, which its parts share."""
    results = {index: by_name[candidate.member(member).name] for index, candidate in candidates.items()}
    settings = {index: candidates[index].setting for index, fitted in results.items() if fitted.trained}
    listed = list(settings.values())
    parts = {index: (1 / listed.count(text) / len(set(listed)), results[index]) for index, text in settings.items()}

    def logits(side: str) -> Logits:
        each = [getattr(results[index], f"{side}_logits") for index in parts or [min(results)]]
        if len(each) == 1 or not len(each[0]):
            return each[0] if parts else each[0] * np.nan
        return target.averaged(np.array(each, float), np.array([weight for weight, _ in parts.values()]))

    return Fitted(member.name, logits("validation"), logits("test"), parts=parts)
