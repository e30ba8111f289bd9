"""An ensemble of independently trained copies of one network."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from statistics import median

import torch
from torch import Tensor, nn

from premov.folds.windows import FitData
from premov.models.base import FitReport, Model, TrainNetwork

_SEED_STRIDE = 1_000_003  # so that a run with the next seed shares no member's batches


class Ensemble(Model):
    """The mean of its members' outputs. Each has its own initial weights and batch order."""

    def __init__(self, members: list[Model]) -> None:
        first = members[0]
        super().__init__(first.shape, first.context, first.crop)
        self.each = nn.ModuleList(members)
        self.lookahead = first.lookahead
        self.state_size = first.state_size * len(members)
        self.reads, self.bands_hz, self.notes = first.reads, first.bands_hz, first.notes
        self.stops_early, self.fine_tuning_epochs = first.stops_early, first.fine_tuning_epochs

    @property
    def receptive_field(self) -> int:
        return self.members()[0].receptive_field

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
        outputs, states = zip(
            *(member.step(x, member_state) for member, member_state in pairs), strict=True
        )
        return torch.stack(outputs).mean(0), torch.cat(states)

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Model | None = None
    ) -> FitReport:
        """Fit each member. The report has the first member's learning curve."""
        starts: Iterator[Model | None] = cycle(start.members() if start else [None])
        reports = [
            member.fit(
                replace(data, seed=data.seed + _SEED_STRIDE * i), train_network, next(starts)
            )
            for i, member in enumerate(self.members())
        ]
        notes = list(dict.fromkeys(note for report in reports for note in report.notes))
        epochs = round(median(report.best_epochs for report in reports))
        return FitReport(notes, reports[0].curve, epochs)
