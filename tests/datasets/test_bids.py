import numpy as np

import premov


def test_the_grip_force_bids_set_trains(real_data, quick):
    root = real_data / "formats/pynm_gripforce_ecog"
    dataset = premov.open_dataset("bids", root=root, targets=["MOV_RIGHT"])
    run = premov.train(dataset, quick(model="ridge", preprocess="generic", split="kfold"), "run")
    assert len(run.manifest.channels) == 9
    assert np.isfinite(run.table("predictions").MOV_RIGHT_pred).all()
