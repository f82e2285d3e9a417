#!/bin/sh
# Run the C code's tests under AddressSanitizer and UBSan, on a copy of the package.
# usage: tests/sanitize.sh PYTHON
set -eu
python=$1
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
mkdir "$scratch/jumpfilter"
cp -r gains_store node logs sim cli examples "$scratch/jumpfilter"
touch "$scratch/jumpfilter/__init__.py" # a regular package wins over the installed namespace
rm -f "$scratch"/jumpfilter/node/*/*.so
build() {
    gcc -shared -fPIC -O1 -g -Wall -Werror -ffp-contract=off \
        -fsanitize=address,undefined -fno-sanitize-recover=all \
        -I"$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
        -I"$("$python" -c 'import numpy; print(numpy.get_include())')" "$@"
}
build node/estimator/extension/*.c -o "$scratch/jumpfilter/node/estimator/_kernel.so"

# Python keeps memory until exit on purpose, so leaks are left to the test that counts them.
export PYTHONPATH="$scratch" PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0
LD_PRELOAD=$(gcc -print-file-name=libasan.so)
export LD_PRELOAD
"$python" -c "import jumpfilter.node.estimator._kernel as k; assert k.__file__.startswith('$scratch')"
"$python" -m pytest -q -s -p no:cacheprovider tests/node/test_kernel.py tests/node/test_estimator.py \
    tests/node/test_exact.py tests/node/test_sensors.py tests/node/test_wire.py \
    tests/node/test_inference.py tests/node/test_extended.py tests/gains_store/test_expressions.py
"$python" -m pytest -q -s -p no:cacheprovider -m "not long and not once" \
    tests/node/test_inputs_everywhere.py tests/logs/test_manoeuvres.py
