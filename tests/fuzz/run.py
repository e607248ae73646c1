"""Fuzzes one target with atheris: `python tests/fuzz/run.py TARGET [libFuzzer's flags]`.

TARGET is `formula`, `model`, `hypothesis` or `saved`. Give a crash's file in place of the flags to
repeat it, and add each find to `tests/project/test_fuzzed.py`.
"""

import sys

import atheris

with atheris.instrument_imports(include=["ivframe"]):
    from targets import TARGETS, saved_texts

    saved_texts()  # which imports what the package loads only on first use

if __name__ == "__main__":
    atheris.Setup([sys.argv[0], "-max_len=48", *sys.argv[2:]], TARGETS[sys.argv[1]])
    atheris.Fuzz()
