"""A client for the service. Importing it loads neither the server nor the mathematics."""

from msc_service.client._client import Client, Job
from msc_service.client._connection import ServiceError

__all__ = ["Client", "Job", "ServiceError"]
