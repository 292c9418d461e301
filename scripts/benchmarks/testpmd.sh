#!/usr/bin/env bash
# The link's own limit, for scripts/bench: testpmd sends full frames one way, and drops them unread.

: "${work:?}"

# testpmd LOG CPU VDEV FLAGS...
testpmd() {
    local memory
    read -ra memory <<<"$EAL_MEMORY"
    start "$1" stdbuf -oL dpdk-testpmd --lcores "0@$2,1@$2" "${memory[@]}" --no-pci --no-telemetry \
        --vdev "$3" -- --total-num-mbufs 8192 --rxd 1024 --txd 1024 --burst 64 --stats-period 1 "${@:4}"
}

has_counted_seconds() {
    (($(grep -c 'Rx-pps: *[1-9]' "$work/receiver.log") > SAMPLE))
}

# testpmd_rate LINK: bits of frames a second, on rings like freshet's.
testpmd_rate() {
    local memif=net_memif0,socket=$work/link,socket-abstract=no,rsize=12,bsize=1600
    local receiver=$memif,role=server sender=$memif,role=client
    if [[ $1 == virtio ]]; then
        receiver=net_vhost0,iface=$work/link sender=net_virtio_user0,path=$work/link,queue_size=1024
    fi
    rm -f "$work/link"
    testpmd receiver.log "$SERVER_CPU" "$receiver" --forward-mode rxonly
    await test -S "$work/link"
    testpmd sender.log "$CLIENT_CPU" "$sender" --forward-mode txonly --txpkts 1514
    await has_counted_seconds
    stop_all KILL
    # The first second with traffic is only partly used.
    awk -v seconds="$SAMPLE" '/Rx-pps: *[1-9]/ && seen++ && seen <= seconds + 1 { sum += $2 }
        END { print sum / seconds * 1514 * 8 }' "$work/receiver.log"
}
