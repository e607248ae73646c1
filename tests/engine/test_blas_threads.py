"""BLAS gets one thread in a fit, more in a wide scan, and its own number back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

import ivframe as iv
from ivframe.engine.backends.blas_threads import blas_threads


@pytest.fixture
def threads():
    """A function that gives the libraries' numbers of threads, which start at 3."""
    libraries = ThreadpoolController().select(user_api="blas")
    if not libraries.info():
        pytest.skip("this BLAS has no control of its threads")
    with libraries.limit(limits=3):
        yield lambda: {library["num_threads"] for library in libraries.info()}


@pytest.mark.parametrize(("cap", "wide"), [(None, 3), (1, 1), (2, 2), (8, 3)])
def test_a_wide_scan_keeps_within_the_cap_and_what_was_found(threads, cap, wide):
    with iv.resources(threads=cap), blas_threads("one"):
        assert threads() == {1}
        with blas_threads("all"):
            assert threads() == {wide}
        assert threads() == {1}
    assert threads() == {3}


def test_a_scan_on_another_thread_can_widen(threads):
    def scan():
        with blas_threads("all"):
            return threads()

    with blas_threads("one"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(scan).result() == {3}
        assert threads() == {1}


def test_the_last_of_overlapping_fits_restores_the_setting(threads):
    first = blas_threads("one")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with blas_threads("one"):
            pool.submit(first.__exit__, None, None, None).result()
            assert threads() == {1}
        assert threads() == {3}
