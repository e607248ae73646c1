"""Tables that people save as text, whose encoding, layout and spellings must be found out.

Bytes are decoded (`decoding`) and the header is found (`layout`). The rest is cut into blocks
(`blocks`), of which every line is checked (`lines`) and the last may be left out (`footers`). Each
column in use then gets a type (`columns`) that all of its values must fit (`spellings`).
"""

from ivframe.sources.text_tables.blocks import TextFile, pieces_of
from ivframe.sources.text_tables.decoding import csv_files
from ivframe.sources.text_tables.reader import TextReader
from ivframe.sources.text_tables.remarks import Remarks

__all__ = ["Remarks", "TextFile", "TextReader", "csv_files", "pieces_of"]
