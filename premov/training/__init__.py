"""Training with Lightning: the DataModule, the LightningModule, callbacks and losses."""
