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
    ip -n "$NEAR" address add "$CLIENT_IP/15" dev wire
    ip -n "$FAR" address add "$SERVER_IP/15" dev wire
    for host in "$NEAR" "$FAR"; do
        ip netns exec "$host" ethtool -K wire tx off rx off tso off gso off gro off >/dev/null
        ip -n "$host" link set wire up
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

# lossy_goodput PERCENT SENDER: as the Linux receiver counts it. Both senders have Linux's RTO floor.
lossy_goodput() {
    make_hosts
    "${ON_SERVER[@]}" nft "table ip loss { chain input { type filter hook input priority 0;
        tcp dport 5001 tcp flags & syn == 0 numgen random mod 100 < $1 drop; }; }"
    start sink.log "${ON_SERVER[@]}" socat -u -b 262144 TCP-LISTEN:5001,reuseaddr OPEN:/dev/null
    await is_listening 5001
    if [[ $2 == linux ]]; then
        start sender.log "${ON_CLIENT[@]}" socat -u -b 262144 OPEN:/dev/zero \
            "TCP:$SERVER_IP:5001,setsockopt-string=6:13:cubic"
    else
        start sender.log "${ON_CLIENT[@]}" "$FRESHET" client --dev af_packet:wire --local 198.18.0.2 \
            --to "$SERVER_IP:5001" --set tcp.min_rto=200ms --duration 60s
    fi
    await sink_progress >"$work/progress"
    sleep $((2 * SAMPLE))
    sink_progress >>"$work/progress"
    "${ON_SERVER[@]}" nft delete table ip loss
    stop_all
    awk 'NR == 1 { time = $1; bytes = $2 } NR == 2 { print 8 * ($2 - bytes) / ($1 - time) }' "$work/progress"
}
