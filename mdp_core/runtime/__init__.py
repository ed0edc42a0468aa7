"""Errors, limits, numbers, threads and the compiler: what everything else rests on."""
