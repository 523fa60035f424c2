"""From a config to results. Nothing below this package reads a config."""
