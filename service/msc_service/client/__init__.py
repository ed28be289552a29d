"""A client for the service. Importing it loads neither the server nor the mathematics."""

from msc_service.client._client import Client
from msc_service.client._connection import ServiceError
from msc_service.client._job import Job

__all__ = ["Client", "Job", "ServiceError"]
