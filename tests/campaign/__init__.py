"""The campaign. README.md beside this file says what it draws, and what it holds the node to."""
