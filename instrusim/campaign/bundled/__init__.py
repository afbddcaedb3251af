"""The campaigns that come with the package."""
