"""The methods: what is fitted to each fold. `method.py` defines one, `catalog.py` lists them, and none reads a config."""
