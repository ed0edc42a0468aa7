"""Errors, limits, numbers, threads and the compiler: what everything else rests on."""

import io
import sys

# Results hold symbols such as ≥ and λ. Printing one must not raise where the console lacks them.
if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
    sys.stdout.reconfigure(errors="backslashreplace")
