"""The seam through which tests send small data down the paths of large data."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from ivframe import tuning


def test_an_override_is_seen_from_other_threads_and_ends_with_its_block():
    default = tuning.TEXT_BLOCK_BYTES
    with ThreadPoolExecutor(1) as pool, tuning.overridden(TEXT_BLOCK_BYTES=7):
        with pytest.raises(ZeroDivisionError), tuning.overridden(TEXT_BLOCK_BYTES=0):
            _ = 1 / tuning.TEXT_BLOCK_BYTES
        assert pool.submit(tuning.overrides).result() == {"TEXT_BLOCK_BYTES": 7}
    assert (tuning.TEXT_BLOCK_BYTES, tuning.overrides()) == (default, {})


def test_a_misspelt_size_raises_and_changes_nothing():
    with pytest.raises(KeyError, match="BITES"), tuning.overridden(TEXT_BLOCK_BYTES=7, BITES=1):
        pass
    assert tuning.overrides() == {}
