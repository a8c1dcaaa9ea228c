"""A fit as one HTML page. This loads matplotlib, so import it late."""

from jaxeco.results.report.sections import Contents, write

__all__ = ["Contents", "write"]
