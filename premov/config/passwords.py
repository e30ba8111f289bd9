"""Keep the password of ``tune.storage`` out of everything that is stored or printed."""

import re
from urllib.parse import unquote

PASSWORD_VARIABLE = "PREMOV_STORAGE_PASSWORD"
_IN_URL = (
    re.compile(r"(://[^:/]*):(.*)(?=@)"),  # user:password@host
    re.compile(r"([?&])password\\?=([^&'\"]*)&?"),
)


def split_password(text: str) -> tuple[str, str]:
    """Return ``text``, which holds a database's URL, without its password, and that password."""
    password = ""
    for pattern in _IN_URL:
        if match := pattern.search(text):
            text, password = pattern.sub(r"\1", text), unquote(match[2])
    return text, password
