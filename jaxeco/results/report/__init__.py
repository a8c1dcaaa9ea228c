"""A fit as one HTML page. This loads matplotlib, so import it late."""

from jaxeco.results.report.sections import Contents, Member, write

__all__ = ["Contents", "Member", "write"]
