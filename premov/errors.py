"""The exceptions that report a user's mistake."""


class PremovError(Exception):
    """Bad input or settings. The message names the file, the cause and the remedy.

    The command line prints it with no traceback and exits with status 2.
    """


class PreprocessError(PremovError):
    """An error whose remedy is a ``preprocess`` key, which a stored decoder may have frozen."""


class NoTargets(PremovError):
    """A recording has nothing to decode."""

    def __init__(self, recording: str) -> None:
        super().__init__(recording)
        self.recording = recording

    def __str__(self) -> str:
        return (
            f"{self.recording} has no targets to decode. Set data.targets or data.cues, or choose "
            "a classifier such as model=csp_lda, or model=eegnet with data.classes."
        )
