"""Tables whose log says which of the files in their folder hold the rows."""

from ivframe.sources.lakes.opening import lake_table, warn_of_lake_files
