"""The REST service, file readers, plots, client and command line around `msc_dbscan`."""
