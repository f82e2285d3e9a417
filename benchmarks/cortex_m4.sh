#!/bin/sh
# The size of an exported filter on a Cortex-M4F. Needs Debian's gcc-arm-none-eabi.
set -eu
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
jumpfilter compile examples/burst.toml -o "$folder/table" --max-gains 64 >/dev/null
cd "$folder"
for option in "" --table-only; do
    jumpfilter export table -o . --float32 $option
    arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -fstack-usage \
        -std=c99 -Wall -Wextra -Werror -pedantic -Wdouble-promotion -c burst_filter.c
    arm-none-eabi-size -A burst_filter.o | grep -E '^\.(text|rodata|data|bss)'
    cat burst_filter.su
    echo "undefined symbols: $(arm-none-eabi-nm -u burst_filter.o | awk '{print $2}' | xargs)"
    echo "divisions: $(arm-none-eabi-objdump -d burst_filter.o | grep -c div || true)"
done
