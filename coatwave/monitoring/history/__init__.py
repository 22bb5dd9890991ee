"""Every result in an SQLite file, which others may read while it is written."""

from coatwave.monitoring.history.maps import ToKeep
from coatwave.monitoring.history.reading import Filter, csv_pieces, export_csv, read, read_checks
from coatwave.monitoring.history.writing import History

__all__ = ["Filter", "History", "ToKeep", "csv_pieces", "export_csv", "read", "read_checks"]
