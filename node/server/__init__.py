"""The running node: its loop, its recording and its service manager."""

from .loop import Server

__all__ = ["Server"]
