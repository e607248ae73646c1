"""A fit as a file: versioned JSON, with no rows and no code."""

from ivframe.saving.files import read_record, write_record
from ivframe.saving.record import EstimatorCall, Record
