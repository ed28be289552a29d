"""How many cores this process may really use."""

from functools import cache


@cache
def available_cpus() -> int:
    """Count the usable cores, honouring CPU affinity and a container's CPU limit."""
    from joblib import cpu_count

    return int(cpu_count())
