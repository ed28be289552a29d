"""Timing and printing, shared by the benchmarks of the library."""

import time


def best_seconds(function, budget=3.0, least=2):
    """The fastest of as many runs as fit in about `budget` seconds."""
    times = []
    while len(times) < least or sum(times) < budget:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def shape_text(shape):
    return f"{shape[0]}³" if len(set(shape)) == 1 else " x ".join(f"{side:,}" for side in shape)
