"""Importing this module makes a process ready for calls. Never import it in the web process."""

import os
import signal

# Ctrl-C and service managers signal the whole group, but it is the service that decides whether a
# running job may finish.
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)

# Set before BLAS loads. The core runs its own threads, and a process with a thread pool is not
# safe to fork.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

import msc_service.jobs.workers.tasks  # noqa: E402, F401
from msc_service.settings import SECRETS  # noqa: E402

for _name in SECRETS:
    os.environ.pop(f"MSC_{_name.upper()}", None)
