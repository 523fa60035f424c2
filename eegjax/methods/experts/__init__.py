"""The default method: ridge regressions on five kinds of features, solved for many folds at once."""
