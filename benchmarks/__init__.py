"""Speed measurements and the PyTorch baselines that they compare against."""
