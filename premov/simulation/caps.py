"""The electrodes that the simulated people wear."""


def _rows(*rows: str) -> tuple[str, ...]:
    """``"C 3z4"`` stands for C3, Cz and C4."""
    names = []
    for row in rows:
        letters, places = row.split()
        names += [letters + place for place in places]
    return tuple(names)


CAP_58 = _rows(
    *("Fp 1z2", "AF 34", "F 7531z2468", "FT 78", "FC 531z246", "T 78", "C 531z246"),
    *("TP 78", "CP 531z246", "P 7531z2468", "PO 3z4", "O 1z2", "AF 78"),
)
CAP_31 = _rows("Fp 12", "F 73z48", "FC 31z24", "C 531z246", "CP 31z24", "P 3z4", "PO 34", "O 12")
CAP_CENTRAL = _rows("FC 3z4", "C 3z4", "CP 3z4")
# WAY-EEG-GAL's cap.
CAP_32 = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7", "C3", "Cz"),
    *("C4", "T8", "TP9", "CP5", "CP1", "CP2", "CP6", "TP10", "P7", "P3", "Pz", "P4", "P8", "PO9"),
    *("O1", "Oz", "O2", "PO10"),
)
