"""The built-in switch profiles, one TOML file each."""
