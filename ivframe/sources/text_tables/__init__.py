"""Tables that people save as text, whose encoding, layout and spellings must be found out.

Bytes are decoded (`decoding`), and the separator (`layout`) and the header (`headers`) are found.
The rest is cut into `blocks`, whose `lines` are checked and whose `footers` and `summaries` are
left out. polars splits them (`parsing`) on the threads of `cells`. The `columns` in use then get a
type. All values but the `marks` for missing must fit one of its `spellings`, which the `speller`
finds, and a key's `codes` must stay apart.
"""

from ivframe.sources.text_tables.blocks import TextFile, pieces_of
from ivframe.sources.text_tables.decoding import csv_files
from ivframe.sources.text_tables.reader import TextReader
from ivframe.sources.text_tables.remarks import Remarks
