"""From a snapshot to lagged predictors and ahead targets."""
