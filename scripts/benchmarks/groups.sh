#!/usr/bin/env bash
# What scripts/bench measures: a function for each group of rows.

: "${work:?}" "${dperf?}" "${baseline?}"
readonly RR='--workload rr --request-size 1 --response-size 1'
readonly NO_WAIT='--set tcp.time_wait=0s'
readonly CONNECTIONS='--connections 2048'
# The loads on one core. Each of these connections has one transaction, so that counts them too.
readonly SHORT_CONNECTIONS="$RR --requests 1 $NO_WAIT --connections 128"
readonly TRANSACTIONS="$RR --connections 1k"
readonly HTTP='--workload http --connections 128'
# freshet's frame with one byte of payload, and the CRC that testpmd's flowgen allows for.
readonly SHORT_FRAME=71

# It goes first in a pair, because it is measured only after its ramp.
sample_dperf() {
    [[ -z $dperf ]] || sample "$1" dperf_rate "${@:2}"
}

group_bulk() {
    interleave pair_bulk "$MANY_PAIRS"
    local link
    for link in memif virtio; do
        versus "Bulk goodput over $link, Gbit/s" 1e9 "bulk-$link" iperf iperf3 '>= 4'
        versus "The same" 1e9 "bulk-$link" "testpmd-$link" testpmd '>= 0.7'
    done
}

pair_bulk() {
    local link
    for link in memif virtio; do
        sample "bulk-$link" freshet_rate "$link" goodput_bps '' ''
        sample "testpmd-$link" testpmd_rate "$link" 1514 $((1514 * 8))
    done
    sample iperf iperf_goodput
}

group_connections() {
    interleave pair_connections "$MANY_PAIRS"
    versus "Connections, millions per second" 1e6 cps cps-wrk "wrk and nginx"
    versus "The same" 1e6 cps cps-testpmd "a third of testpmd's echoes"
    row "The same with TIME-WAIT" 1e6 cps-wait
    versus "Connections in the best second of a ramp, millions" 1e6 cps-ramp cps-dperf dperf '>= 1.2'
}

connection_rate() {
    freshet_rate memif connections_per_second "$RR --requests 1 $1" "$CONNECTIONS"
}

# dperf has no closed loop, and collapses above its peak, so both are offered the same ramp.
pair_ramps() {
    sample_dperf cps-dperf 0 skClose 1 "payload_size 1,client $CLIENT_IP 100" '' "launch_num 10,cps 3m"
    local both="$RR --requests 1 $NO_WAIT"
    freshet_pair memif "$both" "$both $CONNECTIONS --rate 3M --ramp-up ${DPERF_RAMP}s --duration ${SAMPLE}s"
    sample cps-ramp result '[.series[] | select(.span == 1).client.counters.connections_completed] | max'
}

pair_connections() {
    [[ -z $dperf ]] || pair_ramps
    sample cps connection_rate "$NO_WAIT"
    sample cps-testpmd testpmd_rate memif "$SHORT_FRAME" 0.3333 echo
    sample cps-wait connection_rate ''
    sample cps-wrk wrk_rate 1 1 -c 64 -H 'Connection: close'
}

group_transactions() {
    interleave pair_transactions "$MANY_PAIRS"
    versus "Transactions on 256 connections, millions per second" 1e6 tps-256 tps-wrk "wrk and nginx"
    versus "The same" 1e6 tps-256 tps-dperf-256 dperf '>= 1.7'
    versus "The same" 1e6 tps-256 tps-testpmd "testpmd's echoes"
    versus "The same on 2,000" 1e6 tps-2000 tps-dperf-2000 dperf
}

# pair_transactions_on CONNECTIONS
pair_transactions_on() {
    sample_dperf "tps-dperf-$1" "$DPERF_RAMP" tcpRsp 1 "payload_size 1,client $CLIENT_IP 1" "keepalive 1s" \
        "cps $1,cc $1,keepalive 0us"
    sample "tps-$1" freshet_rate memif transactions_per_second "$RR" "--connections $1"
}

# Over memif dperf is fastest on about 256 connections, and about half as fast on 128 or 2,000.
pair_transactions() {
    [[ -z $dperf ]] || pair_transactions_on 2000
    pair_transactions_on 256
    sample tps-testpmd testpmd_rate memif "$SHORT_FRAME" 1 echo
    sample tps-wrk wrk_rate 1 1 -c 256
}

group_http() {
    interleave pair_http "$MANY_PAIRS"
    versus "Goodput with 1 MB responses, Gbit/s" 1e9 http http-wrk "wrk and nginx"
    versus "The same" 1e9 http http-dperf dperf '>= 1.2'
    versus "The same" 1e9 http http-testpmd "testpmd's payload"
}

pair_http() {
    sample_dperf http-dperf "$DPERF_RAMP" http2XX 8e6 "protocol http,client $CLIENT_IP 1" \
        "payload_size 1000000,send_window 16,keepalive 1s" "cps 100,cc 32,keepalive 0us"
    freshet_pair memif '--workload http --response-size 1M' \
        "--workload http --connections 32 --ramp-up 500ms --duration ${SAMPLE}s"
    sample http result '.sustain.transactions_per_second * 8e6'
    sample http-testpmd testpmd_rate memif 1514 $((1448 * 8))
    sample http-wrk wrk_rate 1000000 8e6 -c 32
}

group_overload() {
    interleave pair_overload
    versus "Connections completed while twice the peak is offered for 30 s, millions per second" \
        1e6 overload peak "the peak" '>= 0.9'
}

pair_overload() {
    sample peak connection_rate "$NO_WAIT"
    local both="$RR --requests 1 $NO_WAIT" rate
    rate=$(awk 'END { printf "%d", 2 * $1 }' "$work/samples/peak")
    freshet_pair memif "$both" "$both --rate $rate --duration 30s"
    sample overload result .sustain.connections_per_second
}

group_million() {
    freshet_pair memif '' '--connections 1M --duration 10s'
    sample million-goodput result .sustain.goodput_bps
    sample million-short result '1000000 - .totals.connections_completed'
    sample million-least result .connection_bytes.min
    row "1 million bulk connections for 10 s over memif: goodput, Gbit/s" 1e9 million-goodput
    row "Of those, connections that did not complete" 1 million-short '<= 0'
    row "The least that one of them sent, kB" 1e3 million-least '> 0'

    "$FRESHET" client --dev null --local "$CLIENT_IP-198.18.0.16" --to "$SERVER_IP:80" \
        --connections 1M --duration 4s --json "$work/client.json" >"$work/client.log" 2>&1 || true
    sample null-timeouts result .totals.timeouts
    row "Timeouts of 1 million unanswered SYNs in 4 s on null, millions" 1e6 null-timeouts '== 2'
}

# hold COUNT THINK FLAGS: opens connections that each do a transaction, then think.
hold() {
    freshet_pair memif "$RR --connections $1" "$RR --connections $1 --think $2 --ramp-down 60s $3"
}

group_memory() {
    local count side
    for count in 1 10; do
        hold "${count}M" 60s "--duration $((2 * count + 2))s"
        note_growth rr "$count"
    done
    for side in client server; do
        row_growth rr "$side" "Peak RSS for each connection from 1 to 10 million, $side, bytes"
    done
}

# note_growth NAME MILLIONS: keeps each side's peak RSS in the run that has just held so many.
note_growth() {
    (($(result .totals.connections_peak) == $2 * 1000000)) || fail "$2 M were not held"
    local side
    for side in client server; do
        cat "$work/$side.rss" >>"$work/$1-$side.growth"
    done
}

# row_growth NAME SIDE TITLE: from 1 million connections to 10.
row_growth() {
    # shellcheck disable=SC2016
    sample "memory-$1-$2" awk 'NR == 1 { first = $1 } END { printf "%.0f\n", ($1 - first) * 1024 / 9e6 }' \
        "$work/$1-$2.growth"
    row "$3" 1 "memory-$1-$2" '<= 144'
}

group_held() {
    hold 50M 60s '--ramp-up 120s --duration 60s'
    sample held result .sustain.connections_at_end
    sample held-rate result .sustain.transactions_per_second
    sample held-failed result '.totals.connections_failed + .totals.connections_open'
    row "Connections held, each with a transaction a minute, millions" 1e6 held '>= 50'
    row "Their transactions, thousands per second" 1e3 held-rate
    row "Of those connections, failed or left open" 1 held-failed '<= 0'
}

group_lateness() {
    hold 10M 20s '--ramp-up 40s --duration 20s'
    sample lateness result .timer_lateness_us.p99
    row "Timer lateness at p99 with 10 million armed, while receiving, ms" 1e3 lateness '< 2'
}

group_flows() {
    cargo bench --locked --quiet --bench engine --no-run 2>/dev/null
    interleave pair_flows
    local workload
    for workload in rr bulk; do
        versus "Engine time for a packet with 10 million active \`$workload\` flows, ns" \
            1 "$workload-10M" "$workload-10k" "10 thousand" '<= 2'
    done
}

pair_flows() {
    local name
    for name in rr/10k rr/10M bulk/10k bulk/10M; do
        sample "${name/\//-}" engine_time "$name"
    done
}

group_workers() {
    interleave pair_workers "$MANY_PAIRS"
    versus "Transactions on two loopback workers, millions per second" 1e6 two one "one worker" '>= 1.8'
    versus "The same" 1e6 two apart "two processes of one worker"
}

pair_workers() {
    sample one loopback_rate "$CLIENT_CPU" --workload rr --connections 2000
    sample two loopback_rate "$SERVER_CPU,$CLIENT_CPU" --workload rr --connections 4000
    sample apart two_processes --workload rr --connections 2000
}

# What the machine gives two workers that share nothing at all.
two_processes() {
    local other
    mkdir -p "$work/other"
    work=$work/other loopback_rate "$SERVER_CPU" "$@" >"$work/both" &
    other=$!
    loopback_rate "$CLIENT_CPU" "$@" >"$work/second"
    wait "$other"
    awk '{ sum += $1 } END { print sum }' "$work/both" "$work/second"
}

group_loss() {
    interleave pair_loss
    local percent
    for percent in 1 3; do
        versus "Goodput to Linux through $percent% loss, Mbit/s" \
            1e6 "loss-$percent-freshet" "loss-$percent-linux" "Linux CUBIC" '>= 0.9'
    done
}

pair_loss() {
    local percent sender
    for percent in 1 3; do
        for sender in freshet linux; do
            sample "loss-$percent-$sender" lossy_goodput "$percent" "$sender"
        done
    done
}

group_one_core() {
    [[ -n $baseline ]] || return 0
    beside_baseline connections "Connections" "$SHORT_CONNECTIONS" 1.5
    beside_baseline transactions "Transactions" "$TRANSACTIONS" 1.5
    beside_baseline 1k "HTTP with 1 kB responses" "$HTTP --response-size 1k" 1.3
    beside_baseline 16k "HTTP with 16 kB responses" "$HTTP --response-size 16k" 1.3
}

# beside_baseline NAME TITLE FLAGS LEAST_RATIO
beside_baseline() {
    local series=one-core-$1
    short_pairs "$series" one_core_rate "$FRESHET" "$3" -- one_core_rate "$baseline" "$3"
    versus "$2, both sides on one core, millions per second" 1e6 "$series" "$series-beside" \
        "the baseline" ">= $4"
}

group_variants() {
    beside_default ipv6 "over IPv6" '--to [2001:2::1]:80'
    beside_default vlan "on a VLAN" '--vlan 7'
    beside_default vxlan "in VXLAN" '--tunnel kind=vxlan' 0.8
    beside_default gtpu "in GTP-U" '--tunnel kind=gtpu' 0.8
    beside_default rfc6298 "with \`rfc6298\`" '--tcp rfc6298'
    beside_default rfc9411 "with \`rfc9411\`" '--tcp rfc9411'
    beside_default bandwidth "with a \`--bandwidth\` that is not reached" '--bandwidth 10G'

    # No flag makes a loss stop, so this one is from the engine's benchmark.
    cargo bench --locked --quiet --bench engine --no-run 2>/dev/null
    short_pairs after-loss engine_rate rr/after-loss -- engine_rate rr/1k
    versus "The engine's transactions once every flow has seen a loss, millions per second" 1e6 \
        after-loss after-loss-beside "with no loss" '>= 0.9'
}

# beside_default NAME TITLE FLAGS [LEAST_RATIO]: a ratio that is given is for transactions alone.
beside_default() {
    local load flags target
    for load in Connections Transactions; do
        flags=$TRANSACTIONS target=">= ${4:-0.9}"
        [[ $load == Transactions ]] || flags=$SHORT_CONNECTIONS
        [[ $load == Transactions || $# == 3 ]] || target=
        short_pairs "$load-$1" one_core_rate "$FRESHET" "$flags $3" -- one_core_rate "$FRESHET" "$flags"
        versus "$load $2, both sides on one core, millions per second" 1e6 "$load-$1" "$load-$1-beside" \
            "the default" "$target"
    done
}
