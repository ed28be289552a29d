from msc_service.formats.arrays.assembly.conventions import as_marker  # noqa: F401
