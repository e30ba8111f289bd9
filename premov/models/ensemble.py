"""Several fits of one network, as one model."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from statistics import median

import torch
from torch import Tensor, nn

from premov.folds.windows import FitData
from premov.models.base import Descend, FitReport, Model

_SEEDS_APART = 1_000_003  # so that a run with the next seed shares no member's batches


class Ensemble(Model):
    """The mean of its members' outputs. Each starts from other weights, and gets other batches."""

    def __init__(self, members: list[Model]) -> None:
        first = members[0]
        super().__init__(first.shape, first.context, first.crop)
        self.each = nn.ModuleList(members)
        self.lookahead, self.state_size = first.lookahead, first.state_size * len(members)
        self.reads, self.bands_hz, self.notes = first.reads, first.bands_hz, first.notes
        self.stops_early, self.adapting_epochs = first.stops_early, first.adapting_epochs

    @property
    def reach(self) -> int:
        return self.members()[0].reach

    def members(self) -> list[Model]:
        return [member for member in self.each if isinstance(member, Model)]

    def check(self) -> None:
        for member in self.members():
            member.check()

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([member(x) for member in self.members()]).mean(0)

    def strided(self, x: Tensor, step: int) -> Tensor:
        return torch.stack([member.strided(x, step) for member in self.members()]).mean(0)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        pairs = zip(self.members(), state.chunk(len(self.each)), strict=True)
        outputs, states = zip(*(member.step(x, own) for member, own in pairs), strict=True)
        return torch.stack(outputs).mean(0), torch.cat(states)

    def fit(self, data: FitData, descend: Descend, start: Model | None = None) -> FitReport:
        """The report has the first member's curve."""
        starts: Iterator[Model | None] = cycle(start.members() if start else [None])
        reports = [
            member.fit(replace(data, seed=data.seed + _SEEDS_APART * i), descend, next(starts))
            for i, member in enumerate(self.members())
        ]
        notes = list(dict.fromkeys(note for report in reports for note in report.notes))
        epochs = round(median(report.best_epochs for report in reports))
        return FitReport(notes, reports[0].curve, epochs)
