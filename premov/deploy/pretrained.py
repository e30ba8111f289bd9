"""The decoders that come with premov, as sources such as ``pretrained:imagery``."""

from pathlib import Path

from premov.config.typed import unknown

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDERS = _PACKAGE / "pretrained", _PACKAGE.parent / "checkpoints/pretrained"  # wheel, or checkout


def source_path(source: Path | str) -> Path:
    """The file of a pretrained decoder. Any other source is a path already."""
    kind, _, name = str(source).partition(":")
    if kind != "pretrained" or Path(source).exists():
        return Path(source)
    files = {file.stem: file for folder in _FOLDERS for file in folder.glob("*.ckpt")}
    if name not in files:
        raise unknown("pretrained decoder", name, files)
    return files[name]
