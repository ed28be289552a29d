from msc_service.formats.arrays.assembly.array import REAL_KINDS, check_real  # noqa: F401
