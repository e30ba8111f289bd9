"""What a model is fitted on: splits, lagged windows and pools of subjects."""
