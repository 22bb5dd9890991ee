"""A recipe's [monitor] table."""

from coatwave.files.toml import Table


class MonitorTable(Table):
    pass
