#!/usr/bin/env bash
# QEMU, for scripts/test-guest: the machine's own, or else Debian's, unpacked into the cache.
#
# It is not installed, because apt would first remove any qemu-utils of another release.

: "${work:?}" "${CACHE:?}"
EMULATOR=$(realpath -m "$CACHE/qemu")

missing_packages() {
    LC_ALL=C apt-get install --simulate --no-install-recommends qemu-system-x86 |
        awk '$1 == "Inst" { print $2 }'
}

fetch_emulator() (
    ! type qemu-system-x86_64 &>/dev/null && [[ ! -d $EMULATOR ]] || return 0
    mkdir -p "$CACHE" "$work/qemu"
    cd "$work/qemu" || return
    download missing_packages || fail "cannot download QEMU"
    for package in *.deb; do
        dpkg-deb --extract "$package" root
    done
    mv root "$EMULATOR"
)

start_emulator() {
    local libraries=$EMULATOR/usr/lib/x86_64-linux-gnu
    if [[ -d $EMULATOR ]]; then
        start env LD_LIBRARY_PATH="$libraries:$EMULATOR/lib/x86_64-linux-gnu" \
            QEMU_MODULE_DIR="$libraries/qemu" "$EMULATOR/usr/bin/qemu-system-x86_64" \
            -L "$EMULATOR/usr/share/qemu" -L "$EMULATOR/usr/share/seabios" "$@"
    else
        start qemu-system-x86_64 "$@"
    fi
}
