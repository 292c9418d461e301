#!/usr/bin/env bash
# freshet and Linux on one bottleneck, for scripts/bench.
#
#   sender --- router --- receiver
#
# Towards the receiver, the router drops packets and then queues them for `tbf`. On the way back it
# holds them in a delay line. A sender is `kernel`, or one of freshet's presets.

: "${work:?}" "${FRESHET:?}"
readonly SENDER=freshet-bench-$$-sender ROUTER=freshet-bench-$$-router RECEIVER=freshet-bench-$$-receiver
# freshet has the client's CPU to itself.
readonly ON_SENDER=(ip netns exec "$SENDER" taskset -c "$SERVER_CPU")
readonly ON_ROUTER=(ip netns exec "$ROUTER" taskset -c "$SERVER_CPU")
readonly ON_RECEIVER=(ip netns exec "$RECEIVER" taskset -c "$SERVER_CPU")
readonly FRESHET_IP=198.18.0.2 SENDER_GATEWAY=198.18.0.254 RECEIVER_GATEWAY=198.19.0.254
readonly PATH_CLIENT=(ip netns exec "$SENDER" "$FRESHET" client --dev af_packet:wire --cores "$CLIENT_CPU"
    --local "$FRESHET_IP" --gateway "$SENDER_GATEWAY")
readonly KERNEL_PORT=5001 FRESHET_PORT=5002
readonly PATH_BPS=50000000 PATH_MS=20
# `tbf` counts whole frames. A segment with timestamps is the payload of one.
readonly FRAME=1514 SEGMENT=1448
# Losses in a thousand packets, and how many packets pass before a pattern of them repeats.
readonly PATH_LOSSES=(0 1 10) LOSS_PERIOD=100000
# Seconds that are left out at the start of a flow.
readonly WARM_UP=2
readonly EXCHANGES=40

group_path() {
    cc -O2 -Wall -Werror -o "$work/delay" scripts/benchmarks/delay.c
    rows_alone
    rows_sharing
    rows_exchanges
    rows_bbr
}

# make_path QUEUE CONTROLLER: the queue is in bandwidth-delay products, and the controller is Linux's.
# Each sample has new namespaces, so that no socket or cached metric is left from the one before.
make_path() {
    local host
    for host in "$SENDER" "$ROUTER" "$RECEIVER"; do
        add_namespace "$host"
        ip netns exec "$host" sysctl -q net.ipv4.tcp_no_metrics_save=1 \
            net.ipv4.conf.{all,default}.rp_filter=0
    done
    join_router "$SENDER" "$CLIENT_IP" near "$SENDER_GATEWAY" "$2"
    join_router "$RECEIVER" "$SERVER_IP" far "$RECEIVER_GATEWAY" "$2"
    "${ON_ROUTER[@]}" sysctl -q net.ipv4.ip_forward=1
    tc -n "$ROUTER" qdisc add dev far root tbf rate "${PATH_BPS}bit" burst $((4 * FRAME)) \
        limit $(($1 * PATH_BPS * PATH_MS / 8000))

    ip -n "$ROUTER" tuntap add delay mode tun
    ip -n "$ROUTER" link set delay up
    ip -n "$ROUTER" route add default dev delay table 1
    ip -n "$ROUTER" rule add iif far table 1
    # At an ordinary priority its ACKs come late and in bunches, which BBR takes for a faster link.
    start delay.log "${ON_ROUTER[@]}" chrt --fifo 1 "$work/delay" delay "$PATH_MS"
    await path_answers
}

# join_router HOST ADDRESS ROUTER_INTERFACE GATEWAY CONTROLLER
join_router() {
    ip -n "$1" link add wire type veth peer name "$3" netns "$ROUTER"
    raise_veth "$1" wire "$2/24"
    raise_veth "$ROUTER" "$3" "$4/24"
    ip -n "$1" route add 198.18.0.0/15 via "$4" congctl lock "$5"
}

# raise_veth HOST INTERFACE ADDRESS
raise_veth() {
    ip netns exec "$1" ethtool -K "$2" tx off rx off tso off gso off gro off >/dev/null
    ip -n "$1" address add "$3" dev "$2"
    ip -n "$1" link set "$2" up
}

path_answers() {
    "${ON_SENDER[@]}" ping -nq -c 1 -W 0.2 "$SERVER_IP" >/dev/null
}

remove_path() {
    [[ ! -s $work/delay.log ]] || fail "$(<"$work/delay.log")"
    stop_all
    local host
    for host in "$SENDER" "$ROUTER" "$RECEIVER"; do
        remove_namespace "$host"
    done
}

port_of() {
    if [[ $1 == kernel ]]; then echo "$KERNEL_PORT"; else echo "$FRESHET_PORT"; fi
}

# start_flow SENDER [FRESHET_FLAGS...]: returns once the receiver has some of its data.
start_flow() {
    local port
    port=$(port_of "$1")
    start "sink-$1.log" "${ON_RECEIVER[@]}" socat -u -b 262144 "TCP-LISTEN:$port" OPEN:/dev/null
    await is_listening "$port" "$RECEIVER"
    if [[ $1 == kernel ]]; then
        start "flow-$1.log" "${ON_SENDER[@]}" socat -u -b 262144 OPEN:/dev/zero "TCP:$SERVER_IP:$port"
    else
        start "flow-$1.log" "${PATH_CLIENT[@]}" --to "$SERVER_IP:$port" --tcp "$1" "${@:2}" \
            --duration 5m --ramp-down 100ms
    fi
    await sink_progress "$port" "$RECEIVER" >/dev/null
}

# mark SENDER...: notes how far each one's flow has come. Its goodput is taken between two marks.
mark() {
    local sender
    for sender in "$@"; do
        sink_progress "$(port_of "$sender")" "$RECEIVER" >>"$work/marks-$sender" ||
            fail "the flow of $sender ended early: $(tail "$work/flow-$sender.log")"
    done
}

marked_goodput() {
    tail -n 2 "$work/marks-$1" | progress_rate
}

rows_alone() {
    interleave pair_alone
    local loss percent
    for loss in "${PATH_LOSSES[@]}"; do
        percent=$(awk "BEGIN { print $loss / 10 }")
        versus "Goodput of \`linux\` alone on the path, with $percent% loss, Mbit/s" \
            1e6 "alone-$loss-linux" "alone-$loss-kernel" "Linux CUBIC" '0.85 to 1.15'
        versus "The same with \`modern\`" 1e6 "alone-$loss-modern" "alone-$loss-kernel" "Linux CUBIC"
    done
}

pair_alone() {
    local loss sender
    for loss in "${PATH_LOSSES[@]}"; do
        draw_losses "$loss" >"$work/losses"
        for sender in linux kernel modern; do
            sample "alone-$loss-$sender" goodput_alone "$sender" $(((loss ? 4 : 2) * SAMPLE))
        done
    done
}

# draw_losses PER_THOUSAND: picks at random the packets to drop, by their place in the flow. A sample
# has only some tens of losses, so the senders of a pair get the same ones, and luck favours neither.
draw_losses() {
    shuf -i "10-$((LOSS_PERIOD - 1))" -n $(($1 * LOSS_PERIOD / 1000)) | paste -sd ,
}

# goodput_alone SENDER SECONDS: through the losses that were last drawn.
goodput_alone() {
    make_path 1 cubic
    local losses
    losses=$(<"$work/losses")
    [[ -z $losses ]] || "${ON_ROUTER[@]}" nft -f - <<RULES
table ip loss {
    chain forward {
        type filter hook forward priority 0
        iif near ip protocol tcp numgen inc mod $LOSS_PERIOD { $losses } drop
    }
}
RULES
    start_flow "$1"
    sleep "$WARM_UP"
    mark "$1"
    sleep "$2"
    mark "$1"
    [[ $1 != kernel ]] || check_sender cubic "$SENDER"
    remove_path
    marked_goodput "$1"
}

rows_sharing() {
    interleave pair_sharing
    sample share-mean mean_of share-{first,second}
    sample share-no-gso-mean mean_of share-no-gso
    row "The mean share of \`linux\` beside a flow of Linux CUBIC, %" 1 share-mean '40 to 60'
    row "Its share when it starts first, %" 1 share-first
    row "Its share when it starts second, %" 1 share-second
    row "Its mean share if Linux does not gather segments into bursts, %" 1 share-no-gso-mean
}

# mean_of SERIES...
mean_of() {
    (cd "$work/samples" && awk '{ sum += $1 } END { print sum / NR }' "$@")
}

pair_sharing() {
    sample share-first freshet_share linux kernel
    sample share-second freshet_share kernel linux
    sample share-no-gso freshet_share linux kernel 1
    sample share-no-gso freshet_share kernel linux 1
}

# freshet_share FIRST SECOND [GSO_SEGMENTS]: its percentage of the two flows' goodput. Even with offloads
# off, Linux's TCP waits to send several segments together, unless the interface limits them.
freshet_share() {
    make_path 1 cubic
    [[ -z ${3:-} ]] || ip -n "$SENDER" link set wire gso_max_segs "$3"
    start_flow "$1"
    sleep 1
    start_flow "$2"
    sleep $((2 * WARM_UP))
    mark "$1" "$2"
    sleep $((7 * SAMPLE))
    mark "$1" "$2"
    check_sender cubic "$SENDER"
    remove_path
    echo "$(marked_goodput linux) $(marked_goodput kernel)" | awk '{ print 100 * $1 / ($1 + $2) }'
}

rows_exchanges() {
    interleave pair_exchanges
    versus "The client's packets for a 5 kB GET with \`linux\`" 1 packets-linux packets-kernel curl \
        '0.85 to 1.15'
    row "Its SYNs that p0f names as Linux with no fuzzy match, %" 1 p0f-linux '== 100'
    versus "The same" 1 p0f-linux p0f-kernel curl
}

pair_exchanges() {
    local sender
    for sender in linux kernel; do
        capture_exchanges "$sender"
        sample "packets-$sender" packets_per_exchange
        sample "p0f-$sender" named_as_linux
    done
}

# capture_exchanges SENDER: leaves client.pcap, with what the client sent on connections of one GET
# each. Both clients ask the server to close.
capture_exchanges() {
    make_path 1 cubic
    start_nginx 5000 "$RECEIVER"
    start dumpcap.log "${ON_ROUTER[@]}" dumpcap -qP -i near -f 'tcp dst port 80' -w "$work/client.pcap"
    await grep -q '^File:' "$work/dumpcap.log"
    local url=http://$SERVER_IP/body
    if [[ $1 == kernel ]]; then
        timeout 60 "${ON_SENDER[@]}" curl --disable --silent --show-error --fail --fail-early --noproxy '*' \
            --header 'Connection: close' "$url?[1-$EXCHANGES]" >/dev/null
    else
        timeout 60 "${PATH_CLIENT[@]}" --to "$url" --tcp "$1" --requests 1 --total "$EXCHANGES" \
            --threshold max_failed=0 --threshold max_http_errors=0 >"$work/client.log" 2>&1 ||
            fail "$(tail "$work/client.log")"
    fi
    # The last close has to end, and dumpcap has to be handed its last packets.
    sleep 1
    remove_path
}

packets_per_exchange() {
    capinfos -TrcM "$work/client.pcap" | awk -v exchanges="$EXCHANGES" '{ print $NF / exchanges }'
}

# The percentage of the captured SYNs. p0f adds to its log, a line for each thing that it sees.
named_as_linux() {
    rm -f "$work/p0f.txt"
    p0f -r "$work/client.pcap" -o "$work/p0f.txt" >"$work/p0f.log" 2>&1 || fail "$(tail "$work/p0f.log")"
    awk '/ mod=syn\|/ { syns++; named += /\|os=Linux/ && !/\|params=[^|]*fuzzy/ }
        END { if (syns) print 100 * named / syns }' "$work/p0f.txt"
}

rows_bbr() {
    interleave pair_bbr
    row "The share of the link that \`bbr\` keeps, with a queue of 4 BDP" 1 bbr-link-modern '>= 0.85'
    versus "The same" 1 bbr-link-modern bbr-link-kernel "Linux BBR"
    versus "The median round trip under it, ms" 1 bbr-rtt-modern bbr-idle-modern "the idle path" '< 1.5'
    versus "The same" 1 bbr-rtt-modern bbr-rtt-kernel "Linux BBR"
}

pair_bbr() {
    local sender
    for sender in modern kernel; do
        make_path 4 bbr
        [[ $sender == kernel ]] || sample "bbr-idle-$sender" median_ping 1
        start_flow "$sender" --set tcp.congestion=bbr
        sleep "$WARM_UP"
        mark "$sender"
        # This is long enough to take in one of BBR's probes of the round trip, which come every 10 s.
        sample "bbr-rtt-$sender" median_ping $((4 * SAMPLE))
        mark "$sender"
        [[ $sender != kernel ]] || check_sender bbr "$SENDER"
        remove_path
        sample "bbr-link-$sender" link_share "$sender"
    done
}

# median_ping SECONDS: milliseconds through the bottleneck and back.
median_ping() {
    "${ON_SENDER[@]}" ping -n -i 0.03 -w "$1" "$SERVER_IP" | sed -n 's/.* time=\([0-9.]*\) ms$/\1/p' |
        spread 1 | cut -d ' ' -f 1
}

# link_share SENDER: its goodput as a share of the payload that the link can carry.
link_share() {
    marked_goodput "$1" | awk -v most=$((PATH_BPS * SEGMENT / FRAME)) '{ print $1 / most }'
}
