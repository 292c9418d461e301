#!/usr/bin/env bash
# Linux's TCP on a veth with offloads off, for scripts/bench.

: "${work:?}"
readonly NEAR=freshet-bench-$$-client FAR=freshet-bench-$$-server
readonly ON_CLIENT=(ip netns exec "$NEAR" taskset -c "$CLIENT_CPU")
readonly ON_SERVER=(ip netns exec "$FAR" taskset -c "$SERVER_CPU")

make_hosts() {
    [[ -s $work/namespaces ]] && return
    local host
    for host in "$NEAR" "$FAR"; do
        ip netns add "$host"
        echo "$host" >>"$work/namespaces"
    done
    ip -n "$NEAR" link add wire type veth peer name wire netns "$FAR"
    ip -n "$NEAR" address add "$CLIENT_IP/15" dev wire noprefixroute
    ip -n "$FAR" address add "$SERVER_IP/15" dev wire noprefixroute
    for host in "$NEAR" "$FAR"; do
        ip netns exec "$host" ethtool -K wire tx off rx off tso off gso off gro off >/dev/null
        ip -n "$host" link set wire up
        # A socket that connects under BBR stays paced after a switch. The lock forbids any switch.
        ip -n "$host" route add 198.18.0.0/15 dev wire congctl lock cubic
    done
}

is_listening() {
    [[ -n $("${ON_SERVER[@]}" ss -Htln "sport = $1") ]]
}

iperf_goodput() {
    make_hosts
    start iperf.log "${ON_SERVER[@]}" iperf3 --server --one-off
    await is_listening 5201
    timeout 60 "${ON_CLIENT[@]}" iperf3 --client "$SERVER_IP" --time "$SAMPLE" --json |
        jq .end.sum_received.bits_per_second
    stop_all
}

# wrk_rate BYTES FACTOR WRK_FLAGS...: requests a second to nginx for a file, times a factor.
wrk_rate() {
    make_hosts
    head -c "$1" /dev/zero >"$work/body"
    cat >"$work/nginx.conf" <<CONF
daemon off; master_process off; pid $work/nginx.pid; error_log stderr; worker_rlimit_nofile 8192;
events { worker_connections 4096; }
http {
    access_log off; sendfile on; keepalive_requests 1000000000; open_file_cache max=8;
    server { listen 80 backlog=4096; root $work; }
}
CONF
    start nginx.log "${ON_SERVER[@]}" nginx -e stderr -c "$work/nginx.conf"
    await is_listening 80
    timeout 60 "${ON_CLIENT[@]}" prlimit --nofile=8192 wrk -t 1 -d "$SAMPLE" "${@:3}" \
        "http://$SERVER_IP/body" | awk -v factor="$2" '/^Requests\/sec/ { print $2 * factor }'
    stop_all
}

# The time, and the bytes that the sink's one connection has received.
sink_progress() {
    local state
    state=$("${ON_SERVER[@]}" ss -Htin state established 'sport = 5001')
    [[ $state =~ bytes_received:([0-9]+) ]] && echo "$EPOCHREALTIME ${BASH_REMATCH[1]}"
}

# Linux paces a socket that has run BBR, that has a most rate (`pacing_rate NOW/MOST`), or under fq.
# `ss` does not show the first, so the route must rule it out.
check_unpaced_cubic() {
    local state
    state=$(ip -n "$NEAR" route get "$SERVER_IP")
    [[ $state == *'congctl lock cubic'* ]] || fail "Linux's sender may have begun without CUBIC: $state"
    state=$("${ON_CLIENT[@]}" ss -Htin state established 'dport = 5001')
    [[ $state == *[[:space:]]cubic\ * && ! $state =~ pacing_rate\ [^\ ]*/ ]] ||
        fail "Linux's sender is not unpaced CUBIC: $state"
    state=$(tc -n "$NEAR" qdisc show dev wire)
    [[ $state == 'qdisc noqueue '* ]] || fail "Linux's sender has a queue, which may pace it: $state"
}

# lossy_goodput PERCENT SENDER: as the Linux receiver counts it. Both senders have Linux's RTO floor.
lossy_goodput() {
    make_hosts
    "${ON_SERVER[@]}" nft "table ip loss { chain input { type filter hook input priority 0;
        tcp dport 5001 tcp flags & syn == 0 numgen random mod 100 < $1 drop; }; }"
    start sink.log "${ON_SERVER[@]}" socat -u -b 262144 TCP-LISTEN:5001,reuseaddr OPEN:/dev/null
    await is_listening 5001
    if [[ $2 == linux ]]; then
        start sender.log "${ON_CLIENT[@]}" socat -u -b 262144 OPEN:/dev/zero "TCP:$SERVER_IP:5001"
    else
        start sender.log "${ON_CLIENT[@]}" "$FRESHET" client --dev af_packet:wire --local 198.18.0.2 \
            --to "$SERVER_IP:5001" --set tcp.min_rto=200ms --duration 60s
    fi
    await sink_progress >"$work/progress"
    sleep $((2 * SAMPLE))
    sink_progress >>"$work/progress"
    [[ $2 != linux ]] || check_unpaced_cubic
    "${ON_SERVER[@]}" nft delete table ip loss
    stop_all
    awk 'NR == 1 { time = $1; bytes = $2 } NR == 2 { print 8 * ($2 - bytes) / ($1 - time) }' "$work/progress"
}
