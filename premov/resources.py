"""premov's version, and its folders: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

VERSION = "0.2.0"  # here, since an editable install's metadata does not follow a git pull

_PACKAGE = Path(__file__).resolve().parent
_IS_WHEEL = (_PACKAGE / "conf").is_dir()

CONF = _PACKAGE / "conf" if _IS_WHEEL else _PACKAGE.parent / "conf"
PRETRAINED = _PACKAGE / "pretrained" if _IS_WHEEL else _PACKAGE.parent / "checkpoints/pretrained"
