#!/bin/sh
# Run all tests, the long ones too, in a fresh environment with every dependency at the lowest
# version that we allow.
# usage: tests/lowest.sh PYTHON
set -eu
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
"$1" -m venv "$scratch/venv"
grep -oE '"[a-z]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' | sort -u >"$scratch/lowest.txt"
mkdir "$scratch/source" # so that the checkout keeps its own build
git ls-files -co --exclude-standard | tar -cT - | tar -xC "$scratch/source"
"$scratch/venv/bin/pip" install -q --disable-pip-version-check -c "$scratch/lowest.txt" "$scratch/source[dev]"
"$scratch/venv/bin/pytest" -q -n 2 --dist worksteal -p no:cacheprovider
