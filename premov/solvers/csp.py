"""Common spatial patterns by MNE, from class covariances that may be rank-deficient."""

import numpy as np

_FLOOR = 1e-8  # of the largest variance; a reference or ICA leaves less than this


def epoch_covariances(epochs: np.ndarray, normalise: bool) -> np.ndarray:
    """[trials, channels, times] -> [trials, channels, channels], all of one size if normalised."""
    each = epochs.astype(float) @ epochs.transpose(0, 2, 1) / epochs.shape[2]
    total = np.trace(each, axis1=1, axis2=2)[:, None, None] + 1e-20
    return np.asarray(each * total.mean() / total if normalise else each)


def principal_axes(covariance: np.ndarray) -> np.ndarray:
    """Rows [rank, channels] that whiten the directions in which there is any signal."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _FLOOR * variances[-1]
    return np.asarray((axes[:, kept] / np.sqrt(variances[kept])).T)


def csp_filters(covariances: np.ndarray, n_filters: int, alternate: bool) -> np.ndarray:
    """Filters [n_filters, channels] for ``covariances`` [classes, channels, channels].

    Of two classes, ``alternate`` takes each one's best filter in turn; otherwise the most
    discriminative come first. Filters beyond the data's rank repeat the first ones.
    """
    axes = principal_axes(covariances.mean(0))
    if len(axes) < 2:
        return np.resize(axes, (n_filters, axes.shape[1]))
    if len(covariances) == 2 and not alternate:  # fbcsp needs hundreds, and MNE's checks are slow
        variances, vectors = np.linalg.eigh(axes @ covariances[0] @ axes.T)
        filters = vectors.T[np.argsort(-np.abs(variances - 1))] @ axes
        return np.resize(filters, (n_filters, axes.shape[1]))
    import mne
    from mne.decoding import CSP

    # MNE takes epochs. One for each class, made to have just that covariance, is far less work.
    variances, vectors = np.linalg.eigh(axes @ covariances @ axes.T)
    roots = vectors * np.sqrt(variances.clip(_FLOOR))[:, None]
    order = "alternate" if alternate and len(roots) == 2 else "mutual_info"
    with mne.use_log_level("error"):
        csp = CSP(len(axes), rank="full", component_order=order)
        csp.fit(np.concatenate([roots, -roots], 2), np.arange(len(roots)))
    return np.resize(csp.filters_ @ axes, (n_filters, axes.shape[1]))
