"""Tables that people save as text, whose encoding, layout and spellings must be found out.

Bytes are decoded (`decoding`) and the header is found (`layout`). The rest is cut into `blocks`,
whose `lines` are checked and whose `footers` are left out. polars splits them (`parsing`) on the
threads of `cells`. The `columns` in use then get a type, with `spellings` that all values must fit.
"""

from ivframe.sources.text_tables.blocks import TextFile, pieces_of
from ivframe.sources.text_tables.decoding import csv_files
from ivframe.sources.text_tables.reader import TextReader
from ivframe.sources.text_tables.remarks import Remarks

__all__ = ["Remarks", "TextFile", "TextReader", "csv_files", "pieces_of"]
