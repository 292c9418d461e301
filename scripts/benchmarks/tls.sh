#!/usr/bin/env bash
# TLS beside its bare libraries, and beside wrk and nginx, for scripts/bench.

: "${work:?}" "${RR:?}"
# All have TLS 1.3 with AES-128-GCM, P-256 for the key exchange and the certificate, and no resumption.
readonly TLS='--tls --set tls.ciphers=TLS_AES_128_GCM_SHA256 --set tls.groups=P-256'
readonly TLS_HTTP="$TLS --workload http"
readonly TLS_HANDSHAKES="$TLS_HTTP --requests 1"

group_tls() {
    make_certificates
    interleave pair_tls_handshakes
    versus "Full handshakes, thousands per second" 1e3 tls-full tls-bare-server "bare rustls" '>= 0.85'
    versus "The same" 1e3 tls-full tls-full-wrk "wrk and nginx" '>= 2'
    versus "The same, verifying the server" 1e3 tls-verified tls-bare-client "bare rustls" '>= 0.85'
    versus "The same" 1e3 tls-verified tls-full-wrk "wrk and nginx" '>= 2'
    row "Timer lateness at p99 while twice as many are offered, client, ms" 1e3 tls-late-client '< 5'
    row "The same, server" 1e3 tls-late-server '< 5'
    versus "Handshakes then, thousands per second" 1e3 tls-storm tls-full "the peak"
    interleave pair_tls_goodput
    versus "Goodput with 1 MB responses, Gbit/s" 1e9 tls-goodput tls-cipher "the bare cipher" '>= 0.5'
    versus "The same" 1e9 tls-goodput tls-goodput-wrk "wrk and nginx" '>= 4'
    versus "The same" 1e9 tls-goodput tls-goodput-plain "without TLS"
    interleave pair_tls_transactions
    versus "Small HTTP transactions on 128 connections, millions per second" 1e6 tls-small \
        tls-small-wrk "wrk and nginx" '>= 10'
    versus "The same on 2,000" 1e6 tls-many tls-many-wrk "wrk and nginx" '>= 10'
}

group_tls_memory() {
    local side
    hold_with_tls one 1 '--duration 1s'
    hold_with_tls idle 1000000 '--ramp-up 200s --duration 10s'
    hold_with_tls storm 1000000 '--duration 200s'
    for side in client server; do
        sample "tls-idle-$side" bytes_for_each "$work/$side".{idle,one}
        sample "tls-storm-$side" bytes_for_each "$work/$side".{storm,one}
        row "Peak RSS for each of a million idle TLS connections, $side, bytes" 1 "tls-idle-$side" '<= 512'
        row "The same if they are opened as fast as the client can" 1 "tls-storm-$side"
    done
}

# hold_with_tls NAME CONNECTIONS PHASES: leaves each side's peak RSS in SIDE.NAME.
hold_with_tls() {
    # A server makes its flow table at once, so the baseline's must be small.
    local flags="$TLS $RR --connections $2" side
    freshet_pair memif "$flags" "$flags --think 1000s $3 --ramp-down 10s"
    (($(result .totals.tls_handshakes) == $2)) || fail "$2 connections were not held"
    for side in client server; do
        mv "$work/$side.rss" "$work/$side.$1"
    done
}

# bytes_for_each RSS_OF_A_MILLION RSS_OF_ONE
bytes_for_each() {
    echo $((($(<"$1") - $(<"$2")) * 1024 / 1000000))
}

# An authority, and from it a certificate for the server's address.
make_certificates() {
    local new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
    {
        "${new[@]}" -subj /CN=authority -keyout "$work/ca.key" -out "$work/ca.pem"
        "${new[@]}" -subj /CN=server -keyout "$work/server.key" -out "$work/server.pem" \
            -CA "$work/ca.pem" -CAkey "$work/ca.key" -addext basicConstraints=CA:FALSE \
            -addext "subjectAltName=IP:$SERVER_IP"
    } 2>"$work/openssl.log"
    # Otherwise wrk would begin with a share of X25519, and need a second ClientHello.
    printf '%s\n' 'openssl_conf = all' '[all]' 'ssl_conf = ssl' '[ssl]' 'system_default = own' '[own]' \
        'Groups = P-256' 'Ciphersuites = TLS_AES_128_GCM_SHA256' >"$work/openssl.cnf"
}

# As wrk_rate.
wrk_tls_rate() {
    OPENSSL_CONF=$work/openssl.cnf nginx_tls="ssl_protocols TLSv1.3; ssl_session_tickets off;
        ssl_session_cache off; ssl_certificate $work/server.pem; ssl_certificate_key $work/server.key;
        output_buffers 2 256k;" wrk_rate "$@"
}

# bare CASE: of crates/tls/benches/bare.rs.
bare() {
    cargo bench --locked --quiet -p freshet-tls --bench bare --no-run
    taskset -c "$SERVER_CPU" cargo bench --locked --quiet -p freshet-tls --bench bare -- "$1"
}

# handshake_rate CLIENT_FLAGS
handshake_rate() {
    freshet_pair memif "$TLS_HANDSHAKES --response-size 1 --tls-cert $work/server.pem --tls-key $work/server.key" \
        "$TLS_HANDSHAKES --ramp-up 500ms --duration ${SAMPLE}s $1"
    result 'if .totals.connections_failed == 0 then .sustain.tls_handshakes_per_second else .failures end'
}

pair_tls_handshakes() {
    local rates
    sample tls-full handshake_rate '--connections 64'
    rates=$(bare handshakes)
    sample tls-bare-server echo "${rates% *}"
    sample tls-bare-client echo "${rates#* }"
    sample tls-verified handshake_rate "--connections 64 --tls-ca $work/ca.pem"
    sample tls-full-wrk wrk_tls_rate 1 1 -c 64 -H 'Connection: close'
    pair_tls_storm
}

# Each connection thinks once, so that a client has timers to fire.
pair_tls_storm() {
    local rate
    rate=$(awk 'END { printf "%d", 2 * $1 }' "$work/samples/tls-full")
    freshet_pair memif "$TLS $RR" "$TLS $RR --requests 2 --think 100ms --rate $rate --duration ${SAMPLE}s --ramp-down 10s"
    sample tls-storm result .sustain.tls_handshakes_per_second
    sample tls-late-client result .timer_lateness_us.p99
    sample tls-late-server jq .timer_lateness_us.p99 "$work/server.json"
}

# response_goodput FLAGS
response_goodput() {
    freshet_pair memif "$1 --response-size 1M" "$1 --connections 32 --ramp-up 500ms --duration ${SAMPLE}s"
    result 'if .totals.connections_failed == 0 then .sustain.transactions_per_second * 8e6 else .failures end'
}

pair_tls_goodput() {
    sample tls-cipher bare cipher
    sample tls-goodput response_goodput "$TLS_HTTP"
    sample tls-goodput-plain response_goodput '--workload http'
    sample tls-goodput-wrk wrk_tls_rate 1000000 8e6 -c 32
}

# small_rate CONNECTIONS
small_rate() {
    freshet_pair memif "$TLS_HTTP --response-size 1" "$TLS_HTTP --connections $1 --ramp-up 2s --duration ${SAMPLE}s"
    result 'if .totals.connections_failed == 0 then .sustain.transactions_per_second else .failures end'
}

pair_tls_transactions() {
    sample tls-small small_rate 128
    sample tls-small-wrk wrk_tls_rate 1 1 -c 128
    sample tls-many small_rate 2000
    # wrk's rate takes in its handshakes, so it runs for long enough to hide them.
    SAMPLE=20 sample tls-many-wrk wrk_tls_rate 1 1 -c 2000
}
