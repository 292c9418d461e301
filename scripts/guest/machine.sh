#!/usr/bin/env bash
# The emulated machine and its network, for scripts/test-guest.
#
#   e1000e, vmxnet3, virtio -- bridge `lan` -- veth -- Linux, in a second namespace
#   left -- bridge `cable` -- right

: "${work:?}" "${CACHE:?}"
export E1000E=0000:00:02.0 VMXNET3=0000:00:03.0 LEFT=0000:00:04.0 RIGHT=0000:00:05.0
# It alone is on a NUMA node: that of CPU 0.
export VIRTIO=0000:81:00.0
# Seconds that any process may last, and that one command in the guest may take.
readonly LIFE=900 PATIENCE=120
processes=()

start() {
    timeout --kill-after 5 "$LIFE" "$@" </dev/null >>"$work/processes.log" 2>&1 &
    processes+=($!)
}

# `timeout` leads a group of its own. The namespaces end with their last process.
stop_all() {
    local process
    for process in "${processes[@]}"; do
        kill -KILL -- "-$process" || true
        wait "$process" || true
    done 2>/dev/null
}

await() {
    local deadline=$((SECONDS + PATIENCE))
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.05
    done
}

linux() {
    nsenter --target "$(<"$work/linux")" --net "$@"
}

start_on_linux() {
    start nsenter --target "$(<"$work/linux")" --net "$@"
}

join() {
    ip link set "$2" mtu 9000 master "$1" up
}

make_network() {
    local name
    sysctl -qw net.ipv6.conf.default.disable_ipv6=1
    for name in lan cable; do
        ip link add name "$name" up type bridge mcast_snooping 0
    done
    for name in e1000e vmxnet3; do
        ip tuntap add name "$name" mode tap vnet_hdr
        join lan "$name"
    done
    for name in lan:virtio cable:left cable:right; do
        ip tuntap add name "${name#*:}" mode tap vnet_hdr multi_queue
        join "${name%:*}" "${name#*:}"
    done
    # When RSS sends a frame to a full ring, QEMU stops reading that queue of the tap, and may never
    # go on. So what one run leaves in these taps must fit in one ring of the next.
    for name in left right; do
        ip link set "$name" txqueuelen 480
    done
    start unshare --net sh -c "echo \$\$ >'$work/linux' && exec sleep $LIFE"
    await test -s "$work/linux"
    ip link add name wire type veth peer name eth0 netns "$(<"$work/linux")"
    join lan wire
    # A tap passes checksums and segmentation on undone, and Linux would take them on trust. This
    # link has them done as the guest asked, so the peer checks each packet that a cable would carry.
    ethtool -K wire tx off tso off gso off >/dev/null
    linux ip address add 198.18.0.2/24 dev eth0
    linux ip address add 2001:2::2/64 dev eth0 nodad
    linux ip link set eth0 mtu 9000 up
}

boot() {
    local name nics=() tap=script=no,downscript=no
    local virtio=virtio-net-pci,mq=on,rss=on,hash=on,disable-legacy=on,iommu_platform=on,romfile=
    # On a busy machine the kernel's check of its timer fails, and panics.
    local haste='no_timer_check mitigations=off cryptomgr.notests'
    for name in e1000e:2 vmxnet3:3; do
        nics+=(-netdev "tap,id=${name%:*},ifname=${name%:*},$tap"
            -device "${name%:*},netdev=${name%:*},bus=pcie.0,addr=${name#*:},romfile=")
    done
    for name in {left:addr=4,right:addr=5},bus=pcie.0,rx_queue_size=1024 virtio:bus=riser; do
        nics+=(-netdev "tap,id=${name%:*},ifname=${name%:*},$tap,queues=2"
            -device "$virtio,netdev=${name%:*},${name#*:}")
    done
    mkfifo "$work"/{shell,monitor}.{in,out}
    # QEMU inherits the only writer, so its end is the end of the answers.
    exec {writer}<>"$work/shell.out" {to_shell}<>"$work/shell.in"
    exec {from_shell}<"$work/shell.out"
    start_emulator -nodefaults -no-reboot -display none -accel tcg,thread=multi \
        -machine q35,kernel-irqchip=split -cpu max -smp 2,sockets=2 -m 1G \
        -object memory-backend-ram,id=near,size=512M -numa node,memdev=near,cpus=0 \
        -object memory-backend-ram,id=far,size=512M -numa node,memdev=far,cpus=1 \
        -device intel-iommu,intremap=on,aw-bits=48 \
        -device pxb-pcie,id=node0,bus_nr=128,numa_node=0,addr=6 \
        -device pcie-root-port,id=riser,bus=node0 "${nics[@]}" \
        -serial "file:$work/console.log" -serial "pipe:$work/shell" -monitor "pipe:$work/monitor" \
        -kernel "$CACHE/vmlinuz" -initrd "$work/initramfs" \
        -append "console=ttyS0 quiet panic=-1 intel_iommu=on $haste"
    exec {writer}>&-
    read_answer
}

read_answer() {
    local line
    while IFS= read -r -t "$PATIENCE" -u "$from_shell" line; do
        [[ $line != *"guest status "* ]] || return "${line##* }"
        echo "$line"
    done
    tail -n 20 "$work"/{processes,console}.log >&2
    fail "the guest has ended, or has not answered for $PATIENCE s"
}

# Runs a line of shell there, and gives its output and status.
guest() {
    echo "$*" >&"$to_shell"
    read_answer
}

# set_link NIC on|off
set_link() {
    echo "set_link $*" >"$work/monitor.in"
}
