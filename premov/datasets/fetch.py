"""Downloading WAY-EEG-GAL, and PhysioNet's imagined fists."""

from collections.abc import Sequence
from pathlib import Path

from premov.config.typed import require, unknown
from premov.datasets.physionet import IMAGINED_FISTS
from premov.datasets.resumable_http import download
from premov.errors import PremovError

PHYSIONET_URL = "https://physionet.org/files/eegmmidb/1.0.0/"
_PHYSIONET_PEOPLE = range(1, 110)
URL = "https://ndownloader.figshare.com/files/{}"
# Keyed by address, so that pointing URL at a mirror or a test server never leads back to figshare.
_FALLBACKS = {URL: ["https://api.figshare.com/v2/file/download/{}"]}
FILES = {  # figshare's number for each person's zip, and its MD5
    "P1": (3229301, "db738ebf022abd6826879d9afee3202c"),
    "P2": (3229304, "1bd75993ae538c35f8c403e4e5ff40e5"),
    "P3": (3229307, "891bfca8516056201e5a214b2fde4558"),
    "P4": (3229310, "b921d5e1d82151bf00fc041419ef22e9"),
    "P5": (3229313, "2ef0bc0c9bc2840fd28190a6fc5e9602"),
    "P6": (3209486, "5cf49ca627cbc3e8ef8e3c03a180c1d3"),
    "P7": (3209501, "125e2958872b3c06aeb3b729f282482a"),
    "P8": (3209504, "56e39cfa3e7ea8361d51e8810fd65cb2"),
    "P9": (3209495, "6e3eda3b36de5c1bbf09c5432258af79"),
    "P10": (3209492, "4037a88eedc22bc6a3cbb786ab993ac2"),
    "P11": (3209498, "45b7e844786b4707f5cd0dda42ecb63a"),
    "P12": (3209489, "d8e1d2bfd8cf58ceff8d9d21a7114e85"),
}


def fetch_way_eeg_gal(folder: Path, subjects: Sequence[str] | None = None) -> list[Path]:
    """Each person's zip. Whole ones are kept, and one that was cut short is resumed."""
    people = list(dict.fromkeys(f"P{name.upper().lstrip('P0')}" for name in subjects or FILES))
    for person in set(people) - FILES.keys():
        raise unknown("subject", person, FILES)
    addresses = [URL, *_FALLBACKS.get(URL, ())]
    for person in people:
        number, md5 = FILES[person]
        download([address.format(number) for address in addresses], folder / f"{person}.zip", md5)
    return [folder / f"{person}.zip" for person in people]


def fetch_physionet(folder: Path, subjects: Sequence[str] | None = None) -> list[Path]:
    """Each person's three runs, by MNE, which checks each file and keeps those that it has."""
    from mne.datasets import eegbci

    numbers = [name.upper().removeprefix("S") for name in subjects or map(str, _PHYSIONET_PEOPLE)]
    for number in numbers:
        is_known = number.isdecimal() and int(number) in _PHYSIONET_PEOPLE
        require(is_known, "One of --subjects", number, "a number from 1 to 109")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        paths = eegbci.load_data(
            sorted(set(map(int, numbers))),
            list(IMAGINED_FISTS),
            path=folder,
            update_path=False,
            base_url=PHYSIONET_URL,
        )
    except (OSError, ValueError) as error:
        raise PremovError(
            f"The download into {folder} stopped: {error} Check the connection and the free space, "
            "and run the command again, which keeps the files that are whole."
        ) from error
    return list(paths)
