"""All that premov may do to a recording: each check's rule, and the one place that applies it.

A check only reports a `Finding`. Its caller asks `Policy.decide`, and changes or leaves out data
only if the `Decision` says so. A measurement is never changed on a guess.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto

from premov.notes import Code, Note


class Action(StrEnum):
    REPAIR = auto()  # change values or times
    LEAVE_OUT = auto()  # mask samples, or drop a channel or a recording
    REFUSE = auto()
    WARN = auto()
    IGNORE = auto()


@dataclass(frozen=True)
class Rule:
    """What follows from the check called ``name``, if the files prove its finding.

    Without proof it draws a warning. If it ``has_key``, ``data.repair.<name>`` overrules both.
    ``effect`` says what the action does or, for a mere warning, what the user can do.
    """

    name: str
    action: Action
    has_key: bool = False
    effect: str = ""


_MASKED = "those rows count as missing"
_RETIMED = "the later times are corrected"
_ANNOTATE = "annotate the wrong stretch as bad to leave it out"
_EXPORT = "unless the task differed, export the runs alike, or leave one out with data.pattern"

# Proven by the files in the usual case, and then applied by default.
LOW_LIKELIHOOD = Rule("low_likelihood", Action.LEAVE_OUT, True, _MASKED)
SENTINELS = Rule("sentinels", Action.LEAVE_OUT, True, _MASKED)
ZERO_ROWS = Rule("zero_rows", Action.LEAVE_OUT, True, _MASKED)
FROZEN_ROWS = Rule("frozen_rows", Action.LEAVE_OUT, True, _MASKED)
SWAPPED_MARKERS = Rule("swapped_markers", Action.LEAVE_OUT, True, _MASKED)
STRAY_TRIGGERS = Rule("stray_triggers", Action.LEAVE_OUT, True, "the targets there are left out")
WRAPPED_ANGLES = Rule("wrapped_angles", Action.REPAIR, True, "it is unwrapped")
QUATERNION_SIGNS = Rule("quaternion_signs", Action.REPAIR, True, "its sign is made continuous")
CLOCK_SET_BACK = Rule("clock_set_back", Action.REPAIR, True, _RETIMED)
TRIGGER_SLIPS = Rule("trigger_slips", Action.REPAIR, True, "each side is aligned by its triggers")
STATED_UNITS = Rule("stated_units", Action.REPAIR, True, "it is converted")
MIXED_POINTS = Rule("mixed_points", Action.REFUSE)

# Never proven, since a sound recording can look the same. Only the key applies them.
LEAPS = Rule("leaps", Action.LEAVE_OUT, True, _MASKED)
CLOCK_SET_FORWARD = Rule("clock_set_forward", Action.REPAIR, True, _RETIMED)
LOST_FRAMES = Rule("lost_frames", Action.REPAIR, True, _RETIMED)
CROPPED_START = Rule("cropped_start", Action.REPAIR, True, "the table's times are moved back")
RUN_SCALE = Rule("run_scale", Action.REPAIR, True, "the run is rescaled to match")
RUN_TURN = Rule("run_turn", Action.REPAIR, True, "the run is shifted by that turn")

# Warnings, for which premov has no repair.
FROZEN_START = Rule("frozen_start", Action.WARN, False, _ANNOTATE)
LASTING_LEAP = Rule("lasting_leap", Action.WARN, False, _ANNOTATE)
CONSTANT_TARGET = Rule("constant_target", Action.WARN, False, "check data.targets")
ALL_ZERO = Rule("all_zero", Action.WARN, False, "if the hand was lost there, empty those cells")
UNLIKE_RUNS = Rule("unlike_runs", Action.WARN, False, _EXPORT)

# The input signals, under preprocess.checks. No value of the EEG is repaired: a stretch that meets
# a rule's fixed threshold counts as proven, and is bridged and left out.
FLAT_CHANNEL = Rule("flat_channel", Action.LEAVE_OUT)
STEPWISE_CHANNEL = Rule("stepwise_channel", Action.LEAVE_OUT)
TARGET_AS_CHANNEL = Rule("target_as_channel", Action.LEAVE_OUT)
UNLIKE_EEG = Rule("unlike_eeg", Action.REFUSE)
LARGE_CHANNEL = Rule("large_channel", Action.WARN)
FLAT_STRETCH = Rule("flat_stretch", Action.LEAVE_OUT)
ELECTRODE_POP = Rule("electrode_pop", Action.LEAVE_OUT)
LOOSE_ELECTRODE = Rule("loose_electrode", Action.LEAVE_OUT)
DOUBLED_SAMPLES = Rule("doubled_samples", Action.WARN)
EEG_GAIN = Rule("eeg_gain", Action.WARN)
EEG_UNIT = Rule("eeg_unit", Action.WARN)
MIXED_EEG_UNITS = Rule("mixed_eeg_units", Action.REFUSE)
EEG_COPY = Rule("eeg_copy", Action.LEAVE_OUT)
EEG_COPY_WITH_OTHER_TARGETS = Rule("eeg_copy_with_other_targets", Action.WARN)
EEG_COPY_IN_POOL = Rule("eeg_copy_in_pool", Action.REFUSE)
EEG_COPY_BETWEEN_SUBJECTS = Rule("eeg_copy_between_subjects", Action.WARN)

RULES = tuple(value for value in list(globals().values()) if isinstance(value, Rule))
REPAIR_NAMES = tuple(rule.name for rule in RULES if rule.has_key)


@dataclass(frozen=True)
class Finding:
    """What a check saw in a recording, over ``span_s`` on its clock or else all of it.

    ``is_proven`` says that no sound recording could look like this. ``evidence`` is a clause for
    the user, which says what was seen and not what was done. A finding ``is_quiet`` if a sound
    cause is the likelier one: it draws no warning, but the rule's key still applies to it.
    """

    rule: Rule
    recording: str
    evidence: str
    is_proven: bool
    span_s: tuple[float, float] | None = None
    is_quiet: bool = False


@dataclass(frozen=True)
class Decision:
    finding: Finding
    action: Action

    @property
    def is_applied(self) -> bool:
        return self.action in (Action.REPAIR, Action.LEAVE_OUT)

    def note(self, effect: str = "") -> Note:
        """Make the note for notes.csv. ``effect`` says what was done, or what the key would do."""
        codes = {Action.REPAIR: Code.DATA_REPAIRED, Action.LEAVE_OUT: Code.DATA_LEFT_OUT}
        finding = self.finding
        return codes.get(self.action, Code.DATA_SUSPECT).note(
            check=finding.rule.name,
            recording=finding.recording,
            evidence=finding.evidence,
            effect=effect or self._effect(),
        )

    def _effect(self) -> str:
        rule = self.finding.rule
        if not rule.has_key:
            return rule.effect
        if self.is_applied:
            return f"{rule.effect} (data.repair.{rule.name}=false prevents this)"
        return f"nothing is changed, but with data.repair.{rule.name}=true {rule.effect}"


@dataclass(frozen=True)
class Policy:
    """The user's say: ``data.checks`` or ``preprocess.checks``, and ``data.repair``.

    A repair that is set to true is applied even if ``checks`` is false.
    """

    checks: bool = True
    repair: Mapping[str, bool | None] = field(default_factory=dict)

    def decide(self, finding: Finding) -> Decision:
        rule = finding.rule
        choice = self.repair.get(rule.name) if rule.has_key else None
        if choice is not None:
            return Decision(finding, rule.action if choice else Action.IGNORE)
        if not self.checks or finding.is_quiet:
            return Decision(finding, Action.IGNORE)
        return Decision(finding, rule.action if finding.is_proven else Action.WARN)


@dataclass
class Review:
    """The decisions about one recording, collected as ``notes``."""

    policy: Policy
    recording: str
    notes: list[Note] = field(default_factory=list)

    def applies(self, finding: Finding) -> bool:
        """Decide on a finding and note the decision. Return whether to act on it."""
        decision = self.policy.decide(finding)
        if decision.action is not Action.IGNORE:
            self.notes.append(decision.note())
        return decision.is_applied
