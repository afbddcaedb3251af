"""Conformance checks for plugins, which the built-in ones pass like any others."""

from instrusim.testing.suite import Report, assert_conforms, check

__all__ = ["Report", "assert_conforms", "check"]
