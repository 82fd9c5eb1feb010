"""The name under which `table` imports `CsvReader`."""

from jtr.log.csv_reader import CsvReader as Sheet

__all__ = ["Sheet"]
