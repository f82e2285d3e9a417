"""Example models and programs. They ship in the package, so the demo runs in any folder."""
