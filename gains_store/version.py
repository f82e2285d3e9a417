"""The release's number. It stands here because reading package metadata would slow start-up."""

VERSION = "0.1.0"
