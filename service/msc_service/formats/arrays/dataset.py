from msc_service.formats.arrays.assembly.dataset import *  # noqa: F403
