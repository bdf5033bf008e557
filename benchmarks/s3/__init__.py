"""A real S3 server on loopback, and a proxy that counts, delays and fails its requests."""

from .proxy import Proxy, Request, depth
from .seaweed import environment, seaweed

__all__ = ["Proxy", "Request", "depth", "environment", "seaweed"]
