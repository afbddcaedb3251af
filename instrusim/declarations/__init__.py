"""How things are declared: checked keys, units, TOML tables and the registry of plugins."""
