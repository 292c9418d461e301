#!/usr/bin/env bash
# The guest's kernel and root file system, for scripts/test-guest.

: "${work:?}" "${freshet:?}"
readonly CACHE=${CARGO_TARGET_DIR:-target}/guest
# Those that this kernel has built in, or does not have, are passed over.
readonly MODULES=(irqbypass vfio vfio_virqfd vfio_iommu_type1 vfio-pci-core vfio-pci pps_core ptp
    e1000e)
readonly DPDK_DRIVERS=(bus_pci bus_vdev mempool_ring net_e1000 net_vmxnet3 net_virtio)

# Downloads the packages that a command names. apt's lists may be missing, or name a version that
# has been replaced.
download() {
    attempt() {
        "$1" | xargs apt-get download -qq -o APT::Sandbox::User=root
    }
    attempt "$1" 2>/dev/null || { apt-get update -qq && attempt "$1"; }
}

kernel_packages() {
    apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p'
    echo busybox-static
}

# Unpacks Debian's kernel and busybox into the cache. Nothing is installed.
fetch_kernel() (
    [[ ! -e $CACHE/vmlinuz ]] || return 0
    local name patterns=('*/vmlinuz-*')
    mkdir -p "$CACHE" "$work/packages"
    cache=$(realpath "$CACHE")
    cd "$work/packages" || return
    download kernel_packages || fail "cannot download a kernel"
    for name in "${MODULES[@]}"; do
        patterns+=("*/$name.ko*")
    done
    dpkg-deb --fsys-tarfile linux-image-*.deb |
        tar -x --wildcards --transform 's,.*/,,' "${patterns[@]}" 2>/dev/null || true
    dpkg-deb --fsys-tarfile busybox-static*.deb |
        tar -x --wildcards --transform 's,.*/,,' '*/bin/busybox'
    mv ./*.ko* busybox "$cache"
    mv vmlinuz-* "$cache/vmlinuz"
)

# Copies a file to the same place in the guest. Links stay links: the EAL aborts if it finds two
# copies of one library.
add_file() {
    local file target
    file=$(realpath "$(dirname "$1")")/${1##*/}
    mkdir -p "$work/root${file%/*}"
    cp -Pn "$file" "$work/root$file"
    if target=$(readlink "$file"); then
        [[ $target == /* ]] || target=${file%/*}/$target
        add_file "$target"
    fi
}

add_libraries_of() {
    local library
    for library in $(ldd "$@" | grep -v ':$' | grep -o '/[^ ]*' | sort -u); do
        add_file "$library"
    done
}

make_image() {
    local root=$work/root name plugins programs=() drivers=()
    mkdir -p "$root"/{dev,proc,sys,tmp,modules,busybox,usr/{bin,lib,lib64}}
    ln -s usr/{bin,lib,lib64} "$root"
    plugins=$(echo "$(pkg-config --variable=libdir libdpdk)"/dpdk/pmds-*)
    for name in "${DPDK_DRIVERS[@]}"; do
        drivers+=("$plugins/librte_$name.so")
        add_file "${drivers[-1]}"
    done
    for name in bash env ip jq setpriv; do
        programs+=("$(type -P "$name")")
    done
    cp "${programs[@]}" "$CACHE/busybox" scripts/{bind-nic,hardware-bench} "$root/bin"
    strip -o "$root/bin/freshet" "$freshet"
    add_libraries_of "${programs[@]}" "${drivers[@]}" "$freshet"
    for name in "${MODULES[@]}"; do
        cp "$CACHE/$name".ko* "$root/modules" 2>/dev/null || continue
        echo "$name" >>"$root/modules/order"
    done
    cp scripts/guest/{init,client.toml,server.toml} "$work/payload" "$root"
    chmod -R a+rX "$root"
    (cd "$root" && find . | bin/busybox cpio -o -H newc 2>/dev/null) >"$work/initramfs"
}
