"""The methods: what is fitted to each fold. `method.py` defines one, and `catalog.py` lists them."""
