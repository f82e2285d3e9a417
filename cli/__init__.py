"""The `jumpfilter` command."""
