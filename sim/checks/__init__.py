"""Checks of a table and of the estimator: the certificate, `verify`, and vectors for an export."""
