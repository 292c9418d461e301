#!/usr/bin/env bash
# Linux's TCP on a veth with offloads off, for scripts/bench.

: "${work:?}"
readonly NEAR=freshet-bench-$$-client FAR=freshet-bench-$$-server
readonly ON_CLIENT=(ip netns exec "$NEAR" taskset -c "$CLIENT_CPU")
readonly ON_SERVER=(ip netns exec "$FAR" taskset -c "$SERVER_CPU")

make_hosts() {
    grep -qxF "$NEAR" "$work/namespaces" && return
    local host
    for host in "$NEAR" "$FAR"; do
        add_namespace "$host"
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

# is_listening PORT [HOST]
is_listening() {
    [[ -n $(ss -N "${2:-$FAR}" -Htln "sport = $1") ]]
}

iperf_goodput() {
    make_hosts
    start iperf.log "${ON_SERVER[@]}" iperf3 --server --one-off
    await is_listening 5201
    timeout 60 "${ON_CLIENT[@]}" iperf3 --client "$SERVER_IP" --time "$SAMPLE" --json |
        jq .end.sum_received.bits_per_second
    stop_all
}

# start_nginx BYTES HOST [TLS_DIRECTIVES]: it serves a file of that size as /body.
start_nginx() {
    head -c "$1" /dev/zero >"$work/body"
    cat >"$work/nginx.conf" <<CONF
daemon off; master_process off; pid $work/nginx.pid; error_log stderr; worker_rlimit_nofile 8192;
events { worker_connections 4096; }
http {
    access_log off; sendfile on; keepalive_requests 1000000000; open_file_cache max=8;
    server { listen 80 ${3:+ssl} backlog=4096; root $work; ${3:-} }
}
CONF
    start nginx.log ip netns exec "$2" taskset -c "$SERVER_CPU" nginx -e stderr -c "$work/nginx.conf"
    await is_listening 80 "$2"
}

# wrk_rate BYTES FACTOR WRK_FLAGS...: requests per second to nginx for a file, times a factor. It is over
# TLS if `nginx_tls` has directives for that.
wrk_rate() {
    make_hosts
    start_nginx "$1" "$FAR" "${nginx_tls:-}"
    timeout 60 "${ON_CLIENT[@]}" prlimit --nofile=8192 wrk -t 1 -d "$SAMPLE" "${@:3}" \
        "http${nginx_tls:+s}://$SERVER_IP:80/body" |
        awk -v factor="$2" '/^Requests\/sec/ { print $2 * factor }'
    stop_all
}

# sink_progress PORT HOST: the time, and the bytes that the sink's one connection has received.
sink_progress() {
    local state
    state=$(ss -N "$2" -Htin state established "sport = $1")
    [[ $state =~ bytes_received:([0-9]+) ]] && echo "$EPOCHREALTIME ${BASH_REMATCH[1]}"
}

# Bits per second between two lines of sink_progress on standard input.
progress_rate() {
    awk 'NR == 1 { time = $1; bytes = $2 } NR == 2 { print 8 * ($2 - bytes) / ($1 - time) }'
}

# check_sender CONTROLLER HOST: Linux's sender has that controller, and nothing else paces it.
# Linux paces a socket that has run BBR, that has a most rate (`pacing_rate NOW/MOST`), or under fq.
# `ss` does not show the first, so the route must rule it out.
check_sender() {
    local state
    state=$(ip -n "$2" route get "$SERVER_IP")
    [[ $state == *"congctl lock $1"* ]] || fail "Linux's sender may have begun without $1: $state"
    state=$(ss -N "$2" -Htin state established 'dport = 5001')
    [[ $state == *[[:space:]]"$1"\ * && ! $state =~ pacing_rate\ [^\ ]*/ ]] ||
        fail "Linux's sender is not $1, or has a most rate: $state"
    state=$(tc -n "$2" qdisc show dev wire)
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
    await sink_progress 5001 "$FAR" >"$work/progress"
    sleep $((2 * SAMPLE))
    sink_progress 5001 "$FAR" >>"$work/progress"
    [[ $2 != linux ]] || check_sender cubic "$NEAR"
    "${ON_SERVER[@]}" nft delete table ip loss
    stop_all
    progress_rate <"$work/progress"
}
