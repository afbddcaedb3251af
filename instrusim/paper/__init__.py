"""The paper's figures and tables, from bundled campaigns and the public API."""
