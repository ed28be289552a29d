"""Importing this module, after `warm`, makes a process ready for jobs."""

import gc

import msc_service.analysis  # noqa: F401
from msc_dbscan import warm_up

warm_up()
# Collections then skip these objects, so forked workers go on sharing their pages.
gc.freeze()
