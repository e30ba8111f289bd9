"""All the folds of one subject, or of a pool of subjects: fit, decode, score and audit."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.deploy.decoder import Decoder
from premov.evaluation.audit import audit
from premov.evaluation.folds import DecodedFold
from premov.preprocessing.signals import Signals
from premov.runs import eyes
from premov.runs.fitting import Fit, decode
from premov.runs.tables import Tables, problem_name
from premov.settings import Settings
from premov.training.splits import Fold


@dataclass(frozen=True, eq=False)
class Plan:
    """What one deployable decoder comes from. ``subject`` is "all" for a pool of subjects."""

    subject: str
    signals: Signals
    folds: Sequence[Fold]


def evaluate(
    plan: Plan, settings: Settings, fit: Callable[[Plan, Fold], Fit], tables: Tables
) -> Decoder:
    """Add the plan's rows to ``tables``, and return the decoder of its last fold."""
    signals, trials = plan.signals, plan.signals.trials
    audited = settings.audit and not signals.classes
    decoded, eye_r = defaultdict(list), defaultdict(list)
    for fold in plan.folds:
        fitted = fit(plan, fold)
        decoder, parts = fitted.decoder, fitted.decoder.parts
        subject = trials[fold.test[0]].piece.subject if len(fold.test) else plan.subject
        curve = pd.DataFrame(fitted.curve, columns=["train_loss", "val_loss"])
        tables.add("curves", curve.reset_index(names="epoch"), subject=subject, fold=fold.name)
        tables.add_notes(subject, fold.name, fitted.notes)
        if not len(fold.test):
            continue
        learned_from = tuple(trials[i].targets for i in fold.learning)
        test = tuple(decode(decoder, trials[i]) for i in fold.test)
        decoded[subject].append(DecodedFold(fold.name, learned_from, fitted.val, test))
        tables.add_fold(subject, decoded[subject][-1], signals)
        if audited:
            window = parts.model.shape.n_times, decoder.output_sfreq
            eye_r[subject].append(eyes.eye_scores(signals, fold, parts.spatial, *window))
    for name, pattern in fitted.patterns.items():
        table = pd.DataFrame({"channel": parts.spatial.channels, "value": pattern})
        target = f"{problem_name(signals.classes)}: {name}" if signals.classes else name
        tables.add("patterns", table, subject=plan.subject, target=target)
    for subject, folds in eye_r.items():
        verdicts, nulls = audit(
            decoded[subject],
            signals.layout.targets,
            has_trials=signals.has_trials,
            seed=settings.seed,
        )
        verdicts.insert(6, "lookahead_ms", round(1000 * decoder.lookahead_s, 3))
        verdicts[list(eyes.COLUMNS)] = np.mean(folds, 0).T
        tables.add("audit", verdicts, subject=subject)
        tables.add("nulls", nulls, subject=subject)
    return decoder
