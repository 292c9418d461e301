#!/usr/bin/env bash
# What scripts/test-guest proves. Any check can run without the others.

: "${work:?}" "${E1000E:?}" "${VMXNET3:?}" "${VIRTIO:?}" "${LEFT:?}" "${RIGHT:?}"
readonly NIC='.devices[0].nic'

# The servers that client.toml talks to. Each upload that is the payload adds a line to `uploads`.
start_peers() {
    local listen=reuseaddr,fork,ipv6only=0,backlog=64
    start_on_linux socat -t 60 "TCP6-LISTEN:5001,$listen" \
        "SYSTEM:cmp -s - $work/payload && echo >>$work/uploads"
    start_on_linux socat -U "TCP6-LISTEN:5002,$listen" "OPEN:$work/payload"
    start_on_linux socat -t 60 "TCP6-LISTEN:5003,$listen" "SYSTEM:tee $work/pattern"
}

# expect JQ...: each is true of the last result.
expect() {
    local claim
    for claim in "$@"; do
        jq -e "$claim" "$work/result.json" >/dev/null ||
            fail "not true: $claim"$'\n'"$(jq -c 'del(.series, .populations)' "$work/result.json")"
    done
}

# says STATUS WORDS COMMAND...: in the guest.
says() {
    local output status=0
    output=$(guest "${@:3}") || status=$?
    [[ $status == "$1" && $output == *"$2"* ]] ||
        fail "expected status $1 and \"$2\" of ${*:3}, and got $status:"$'\n'"$output"
}

fetch_result() {
    guest "jq -c 'del(.series, .histograms)' ${1:-/tmp/result.json}" >"$work/result.json"
}

run() {
    says 0 '' freshet "$@" --json /tmp/result.json
    fetch_result
}

# packets_into INTERFACE [linux]
packets_into() {
    "${@:2}" ip -json -statistics link show "$1" | jq '.[0].stats64.rx.packets'
}

linux_counter() {
    linux nstat -asz "$1" | awk 'NR == 2 { print $2 }'
}

has_lines() {
    (($(wc -l <"$1") == $2))
}

# exchange TAP ADDRESS FLAGS...: runs client.toml. Sets `frames` to what the NIC was given.
exchange() {
    local given seen damaged
    given=$(packets_into "$1") seen=$(packets_into eth0 linux)
    damaged=$(linux_counter TcpInCsumErrors)
    : >"$work/uploads"
    # Each NIC takes the same addresses.
    linux ip neighbour flush all
    run run /client.toml --set "device.dev=$2" "${@:3}"
    frames=$(($(packets_into "$1") - given))
    expect '.totals.connections_completed == 10' '.drops.bad_checksum == 0' \
        ".totals.bytes_received == 4 * $(wc -c <"$work/payload") + 2 * 200001" \
        "$NIC.promiscuous == false"
    await has_lines "$work/uploads" 4
    damaged=$(($(linux_counter TcpInCsumErrors) - damaged))
    if [[ $* == *corrupt* ]]; then
        ((damaged > 0)) || fail "no damaged packet reached Linux"
    else
        ((damaged == 0)) || fail "Linux found $damaged bad checksums"
        [[ $* == *duplicate* ]] || expect_sent $(($(packets_into eth0 linux) - seen))
    fi
}

# On a busy machine the port may close before QEMU has fetched each connection's last ACK.
expect_sent() {
    expect ".totals.packets_sent - $1 | . >= 0 and . <= 10"
}

expect_offloads() {
    expect "$NIC.offloads | join(\" \") == \"$*\""
}

# The tap is the witness: it saw fewer frames than Linux saw packets.
expect_tso() {
    expect "$NIC.offloaded.tso > 0" ".totals.packets_sent > $frames + $NIC.offloaded.tso / 3"
}

expect_no_tso() {
    expect "$NIC.offloaded.tso == 0"
    expect_sent "$frames"
}

expect_note() {
    expect ".notes | any(contains(\"$1\"))"
}

reserve_hugepages() {
    local node=/sys/devices/system/node/node pages=hugepages/hugepages-2048kB/nr_hugepages
    guest "echo $1 >${node}0/$pages && echo $2 >${node}1/$pages"
}

# Takes the machine from how it boots to ready, as a user would.
set_up() {
    local client="freshet client --dev $E1000E --local 198.18.0.1 --to 198.18.0.2:5001"
    says 3 "belongs to the kernel's e1000e driver" "$client"
    guest ip address add 198.19.0.1/24 dev eth0
    says 3 "holds the address 198.19.0.1" bind-nic bind eth0
    guest ip address flush dev eth0
    says 0 "$E1000E is on vfio-pci" bind-nic bind eth0 "$VMXNET3" "$VIRTIO" "$LEFT" "$RIGHT"
    says 3 "of hugepages and 0 MiB are free" "$client"
    says 3 "FIX   hugepages" freshet doctor --dev "$VIRTIO"
    reserve_hugepages 0 100
    says 3 "NUMA node 0, which has no free hugepages" "${client/$E1000E/$VIRTIO}"
    says 3 "none are reserved on NUMA node 0" freshet doctor --dev "$VIRTIO"
    reserve_hugepages 100 100
    says 0 "NUMA node 0 with CPUs 0" freshet doctor --dev "$VIRTIO"
}

check_ordinary_user() {
    local nobody="/bin/setpriv --reuid=65534 --regid=65534 --clear-groups freshet"
    local client="$nobody client --dev $VMXNET3 --local 198.18.0.1 --to 198.18.0.2:5002 --reverse"
    says 3 "get access to /dev/vfio/" "$client"
    guest 'chmod a+rw /dev/vfio/*'
    says 3 "of locked memory, and the limit is" "ulimit -l 64; $client"
    says 0 "1 completed" "ulimit -l unlimited; $client --file /payload --verify"
    says 0 "Ready" "ulimit -l unlimited; $nobody doctor --dev $VMXNET3"
}

check_e1000e() {
    exchange e1000e "$E1000E" --set device.descriptors=8192 --set device.cores=0,1
    expect_offloads rx_checksum tx_checksum
    expect_no_tso
    expect '.devices[0].driver == "net_e1000_em"' "$NIC.offloaded.tx_checksum > 0" \
        "$NIC.link_bps == 1e9" "$NIC.rx_descriptors == 4096"
    expect_note "cannot have 8192 descriptors"
    expect_note "has queues for only 1 of 2 workers"
    expect "$NIC.pause_frames | .rx and .tx"
    expect_note "has pause frames on"
    exchange e1000e "$E1000E" --set device.pause_frames=false
    expect "$NIC.pause_frames | .rx or .tx | not" '.notes | all(contains("pause") | not)'
}

check_vmxnet3() {
    exchange vmxnet3 "$VMXNET3"
    expect_offloads rx_checksum tx_checksum tso
    expect_tso
    expect '.devices[0].driver == "net_vmxnet3"' "$NIC.offloaded.rx_checksum > 0"
}

# QEMU's vmxnet3 takes a key and a table, and gives every frame to its first queue.
check_false_rss() {
    exchange vmxnet3 "$VMXNET3" --set device.cores=0,1
    expect '.devices[0] | .queues == 2 and .steering == "software"' '.totals.packets_handed_off > 0'
    expect_note "did not spread frames as its RSS key and table predict"
}

check_virtio() {
    exchange virtio "$VIRTIO" --set device.cores=0,1
    expect_offloads rx_checksum tx_checksum tso rss
    expect_tso
    expect '.devices[0] | .driver == "net_virtio" and .queues == 2 and .steering == "rss"' \
        '.totals.packets_handed_off == 0' "$NIC.offloaded | .rx_checksum > 0 and .tx_checksum > .tso"
    expect_note "is on NUMA node 0, and CPU 1 is not"
}

check_switches() {
    exchange virtio "$VIRTIO" --set device.cores=0,1 \
        --set=device.{rx_checksum,tx_checksum,tso,fast_free,rss}=false
    expect_offloads
    expect_no_tso
    expect "$NIC.offloaded | add == 0" '.devices[0] | .queues == 2 and .steering == "software"'
}

check_jumbo_frames() {
    exchange virtio "$VIRTIO" --set device.mtu=9000
    expect_tso
}

# The shortest segments make the longest chains, and four of those fill the ring.
check_full_ring() {
    exchange virtio "$VIRTIO" --set device.descriptors=128 --set tcp.mss=300
    expect_tso
    expect '.drops.device_transmit == 0'
}

# A client would otherwise take the last CPU, which is on the other node.
check_numa() {
    reserve_hugepages 5 100
    exchange virtio "$VIRTIO"
    reserve_hugepages 100 100
    expect '.devices[0].cores == [0]' "$NIC.numa_node == 0" '.notes | length == 1'
    expect_note "had too few hugepages for its buffers"
}

check_impairment() {
    exchange virtio "$VIRTIO" --set=device.impair.{corrupt,duplicate}=1% --set tcp.min_rto=200ms
    expect_offloads rx_checksum
    expect '.totals.retransmits > 0'
    # The NIC must make the checksums of the copies too.
    exchange virtio "$VIRTIO" --set device.impair.duplicate=10%
    expect "$NIC.offloaded.tx_checksum > .totals.packets_sent"
}

start_in_guest() {
    guest ": >/tmp/log; freshet $* --json /tmp/result.json >/tmp/log 2>&1 & echo \$! >/tmp/pid"
}

has_said() {
    guest "grep -q '$1' /tmp/log"
}

interrupt_in_guest() {
    guest "kill -TERM \$(cat /tmp/pid); while kill -0 \$(cat /tmp/pid) 2>&-; do sleep 0.1; done"
    fetch_result
}

# It starts with no link. The pattern is what a client of an earlier check sent, and got back.
check_server() {
    local round
    [[ -e $work/pattern ]] || exchange virtio "$VIRTIO"
    set_link virtio off
    start_in_guest run /server.toml --set "device.dev=$VIRTIO" --set device.cores=0,1
    await has_said "waiting for the link"
    set_link virtio on
    await has_said "listening on"
    for ((round = 0; round < 3; round++)); do
        linux timeout 60 socat -t 60 - TCP:198.18.0.21:5001 <"$work/payload"
        linux timeout 60 socat -u 'TCP:[2001:2::21]:5002' - | cmp - "$work/payload"
        linux curl -sS --noproxy '*' --max-time 60 http://198.18.0.21/ | cmp - "$work/pattern"
    done
    interrupt_in_guest
    expect '.totals | .connections_completed == 9 and .packets_handed_off == 0' \
        '.devices[0].steering == "rss"' "$NIC.offloaded.tso > 0"
}

# Datagrams overflow the ring of a server that is stopped. Then its link goes down.
check_losses() {
    start_in_guest server --dev "$VMXNET3" --listen 198.18.0.31:80 --connections 100 \
        --set device.descriptors=128
    await has_said " 1s "
    linux ping -qc 1 -w 60 198.18.0.31 >/dev/null
    guest "kill -STOP \$(cat /tmp/pid)"
    head -c 60000 "$work/payload" | linux socat -u -b 100 - UDP:198.18.0.31:9
    guest "kill -CONT \$(cat /tmp/pid)"
    linux ping -qc 1 -w 60 198.18.0.31 >/dev/null
    set_link vmxnet3 off
    await has_said " $(guest 'wc -l </tmp/log')s "
    interrupt_in_guest
    set_link vmxnet3 on
    expect '.drops.device_receive > 0' "$NIC.counters.rx_missed_errors == .drops.device_receive"
    expect_note "lost its link"
}

check_benchmark() {
    local report
    says 0 '' hardware-bench "$LEFT" "$RIGHT" --client-cpus 0,1 --server-cpus 1,0 --seconds 1 \
        --connections 8 --hold 100 --set device.vlan=7 --set workload.verify=true --out /tmp/bench
    report=$(guest cat /tmp/bench/report.md)
    (($(grep -cE '^\| [12] \|( [0-9.]*[1-9][0-9.]* ?[kMG]? \|){3} 0 \|' <<<"$report") == 2)) ||
        fail "the report lacks a row of figures for 1 core or for 2:"$'\n'"$report"
    fetch_result /tmp/bench/concurrency-2.json
    expect '.sustain.connections_at_end == 200' '[.devices[].steering] == ["rss", "rss"]'
}
