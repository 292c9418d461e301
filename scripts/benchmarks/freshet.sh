#!/usr/bin/env bash
# Runs of freshet, for scripts/bench.

: "${work:?}" "${FRESHET:?}"
freshet_memory=()
[[ $PAGES == hugepages ]] && freshet_memory=(--eal=--in-memory)

# freshet_pair LINK SERVER_FLAGS CLIENT_FLAGS: leaves SIDE.json, and SIDE.rss with its peak in KiB.
freshet_pair() {
    local server=memif client=memif server_flags client_flags
    [[ $1 == virtio ]] && server=vhost client=virtio
    read -ra server_flags <<<"$2"
    read -ra client_flags <<<"$3"
    rm -f "$work"/{link,server.json,client.json}
    start server.log /usr/bin/time -qf %M -o "$work/server.rss" \
        "$FRESHET" server --dev "$server:$work/link" --listen "$SERVER_IP:80" --cores "$SERVER_CPU" \
        "${freshet_memory[@]}" "${server_flags[@]}" --json "$work/server.json"
    await grep -q '^waiting for the link\|^listening on' "$work/server.log"
    timeout 600 /usr/bin/time -qf %M -o "$work/client.rss" \
        "$FRESHET" client --dev "$client:$work/link" --to "$SERVER_IP:80" --cores "$CLIENT_CPU" \
        --local "$CLIENT_IP-198.18.3.255" "${freshet_memory[@]}" "${client_flags[@]}" \
        --json "$work/client.json" >"$work/client.log" 2>&1 || fail "$(tail "$work/client.log")"
    stop_all
}

# A jq expression of the client's result.
result() {
    jq "$1" "$work/client.json"
}

# freshet_rate LINK KEY FLAGS_FOR_BOTH CLIENT_FLAGS: a rate of the sustain phase, if nothing failed.
freshet_rate() {
    freshet_pair "$1" "$3" "$3 --ramp-up 500ms --duration ${SAMPLE}s $4"
    result "if .totals.connections_failed == 0 then .sustain.$2 else .failures end"
}

# loopback_rate CORES FLAGS...: transactions per second.
loopback_rate() {
    "$FRESHET" loopback --cores "$1" "${freshet_memory[@]}" --ramp-up 500ms --duration "${SAMPLE}s" \
        "${@:2}" --json "$work/client.json" >"$work/client.log" 2>&1
    result .sustain.transactions_per_second
}

# one_core_rate BINARY FLAGS: transactions per second in a short run with both sides on one core, if
# nothing failed.
one_core_rate() {
    local flags
    read -ra flags <<<"$2"
    timeout 60 "$1" loopback --cores "$CLIENT_CPU" "${freshet_memory[@]}" --ramp-up 50ms \
        --duration "$SHORT_SAMPLE" "${flags[@]}" --json "$work/client.json" >"$work/client.log" 2>&1 ||
        fail "$(tail "$work/client.log")"
    result 'if .totals.connections_failed == 0 then .sustain.transactions_per_second else .failures end'
}

# engine_time CASE [WARM_UP SAMPLE]: nanoseconds a packet in the engine's benchmark. Times are seconds.
engine_time() {
    CRITERION_HOME=$work/criterion taskset -c "$CLIENT_CPU" cargo bench --locked --quiet --bench engine \
        -- --exact "engine/$1" --warm-up-time "${2:-0.5}" --measurement-time "${3:-2}" --nresamples 1001 \
        >"$work/engine.log" 2>&1
    jq .median.point_estimate "$work/criterion/engine/${1//\//_}/new/estimates.json"
}

# engine_rate CASE: transactions per second in a short run of an `rr` case, at two packets for each.
engine_rate() {
    engine_time "$1" 0.05 0.15 | awk '{ print 1e9 / (2 * $1) }'
}
