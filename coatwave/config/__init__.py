"""Recipe and rig: TOML, quantities and schemas."""
