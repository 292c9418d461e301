#!/usr/bin/env bash
# Scripts, request lists and UDP, for scripts/bench.

: "${work:?}" "${dperf?}" "${FRESHET:?}" "${freshet_memory[*]-}"
readonly SCRIPTS=benches/scripts
# The payload of a frame of 64 bytes.
readonly SHORT_DATAGRAM=18

group_conversations() {
    interleave pair_conversations "$MANY_PAIRS"
    versus "A script equal to \`rr\`, millions of transactions per second" 1e6 script script-rr "\`rr\`" '>= 0.85'
    versus "A list of ten HTTP requests, millions per second" 1e6 list list-one "one request" '>= 0.85'
    local count side flags="--script $SCRIPTS/held.toml --connections"
    for count in 1 10; do
        freshet_pair memif "$flags ${count}M" "$flags ${count}M --ramp-down 60s --duration $((2 * count + 2))s"
        note_growth script "$count"
    done
    for side in client server; do
        row_growth script "$side" "Peak RSS for each scripted connection with variables, $side, bytes"
    done
}

pair_conversations() {
    local load='--connections 2000'
    sample script freshet_rate memif transactions_per_second "--script $SCRIPTS/rr.toml" "$load"
    sample script-rr freshet_rate memif transactions_per_second "$RR" "$load"
    sample list freshet_rate memif transactions_per_second '--workload http' "--script $SCRIPTS/list.toml $load"
    sample list-one freshet_rate memif transactions_per_second '--workload http' "--path /page/0 $load"
}

group_udp() {
    interleave pair_udp "$MANY_PAIRS"
    versus "Short UDP datagrams sent, millions per second" 1e6 udp udp-dperf dperf '>= 1'
    row "The same, as counted by a freshet server" 1e6 udp-delivered
    row "UDP transactions on 2,000 flows, millions per second" 1e6 udp-rr
}

pair_udp() {
    [[ -z $dperf ]] || sample udp-dperf sunk_rate "$DPERF_RAMP" flood_of_dperf
    sample udp sunk_rate 1 flood_of_freshet
    freshet_pair memif --udp "--udp --datagram-size $SHORT_DATAGRAM --connections 100 --ramp-up 500ms --duration ${SAMPLE}s"
    sample udp-delivered result ".sustain.goodput_bps / 8 / $SHORT_DATAGRAM"
    sample udp-rr freshet_rate memif transactions_per_second "--udp $RR" '--connections 2000'
}

flood_of_freshet() {
    start client.log "$FRESHET" client --dev "memif:$work/link" --cores "$CLIENT_CPU" "${freshet_memory[@]}" \
        --local "$CLIENT_IP" --to "$SERVER_IP:80" --gateway-mac 02:00:00:00:00:02 --udp \
        --datagram-size "$SHORT_DATAGRAM" --connections 100 --duration 1m
}

# It is offered 100 million per second by the end of its ramp.
flood_of_dperf() {
    dperf_side client "$CLIENT_CPU" "$CLIENT_IP" "$SERVER_IP" 1 \
        "tx_burst 128,wait 1,slow_start $DPERF_RAMP,protocol udp,flood,payload_size $SHORT_DATAGRAM,client $CLIENT_IP 1,cps 100,cc 100,keepalive 100us,pipeline 100"
}

# sunk_rate RAMP SENDER: the frames that testpmd takes from it, in its best second.
sunk_rate() {
    rm -f "$work/link"
    testpmd server.log "$SERVER_CPU" "$(memif_vdev server)" --forward-mode rxonly
    await grep -q Rx-pps "$work/server.log"
    "$2"
    sleep $(($1 + SAMPLE + 2))
    stop_all KILL
    awk '/Rx-pps:/ && $2 > best { best = $2 } END { if (best) print best }' "$work/server.log"
}
