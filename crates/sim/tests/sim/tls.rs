//! Every workload under TLS: what is counted, what goes on the wire, and what happens when pools run out.

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use freshet_base::stats::{DropReason, Failure};
use freshet_scenario::Role;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::harness::{Action, MICROSECOND, Ran, assert_near, failures, sim, sim_script};
use crate::packet::{damage_unseen, fin_after};

const FAULTS: &str = "--impair loss=3%,reorder=3%,duplicate=3%,delay=1ms";
const VERSIONS: [&str; 2] = ["--set tls.version=1.3", "--set tls.version=1.2"];

/// What must be the same with and without TLS.
fn plaintext_of(ran: &Ran) -> [[u64; 5]; 2] {
    [ran.totals(), ran.served()].map(|it| {
        [
            it.connections_completed,
            it.connections_failed,
            it.transactions,
            it.bytes_acked,
            it.bytes_received,
        ]
    })
}

#[test]
fn every_workload_counts_what_it_does_without_tls() {
    let workloads = [
        "bulk --bytes 200k",
        "bulk --bytes 200k --reverse",
        "bulk --bytes 1 --close-by server",
        "bulk --bytes 0",
        "rr --requests 3 --request-size 1 --response-size 1",
        "rr --requests 3 --request-size 16384 --response-size 16385 --think 2ms",
        "http --requests 3 --request-size 40k --response-size 100k --header Host:a",
        "http --requests 2 --close-by client --header Host:a",
        "http --requests 2 --to 198.19.0.8-198.19.0.11:81",
    ];
    for workload in workloads {
        for link in ["", FAULTS, "--gather 200us"] {
            let flags = format!("--workload {workload} --total 8 --connections 4 --verify {link}");
            let plain = plaintext_of(&sim(&flags).run());
            for version in VERSIONS {
                let ran = sim(&format!("{flags} --tls {version}")).run();
                ran.assert_completed(8);
                assert_eq!(plaintext_of(&ran), plain);
                for side in [&ran.client.all, &ran.server.all] {
                    assert_eq!(side.counters.tls_handshakes, 8);
                    assert_eq!(side.latency.tls_handshake.count(), 8);
                }
            }
        }
    }
}

#[test]
fn a_reset_is_a_close_where_that_is_asked_for() {
    let workloads = [
        "bulk --bytes 0",
        "bulk --bytes 0 --reverse",
        "bulk --bytes 9",
        "rr --requests 1",
    ];
    for (workload, version) in workloads
        .iter()
        .flat_map(|it| VERSIONS.map(|version| (it, version)))
    {
        let flags = format!("--workload {workload} --total 20 --close-with rst --tls {version}");
        let ran = sim(&format!("{flags} --connections 20 --gather 300us")).run();
        ran.assert_completed(20);
        assert_eq!(failures(&ran.server), []);
        assert_eq!(ran.served().tls_handshakes, 20);
    }
}

#[test]
fn a_script_may_speak_first_and_far_ahead() {
    let script = r#"steps = [
        { server = "220 ready\r\n", until = "\r\n", expect = "220" },
        { repeat = 2000, steps = [{ server = "line ${connection}\r\n", until = "\r\n", expect = "line" }] },
        { client = "QUIT\r\n" },
        { server = "221 bye\r\n" },
    ]"#;
    for version in VERSIONS {
        for link in ["", FAULTS] {
            let flags = format!("--total 3 --connections 3 {link}");
            let plain = sim_script(script, &flags).run();
            let ran = sim_script(script, &format!("{flags} --tls {version}")).run();
            ran.assert_completed(3);
            assert_eq!(plaintext_of(&ran), plaintext_of(&plain));
        }
    }
}

/// RFC 8446 section 2 and RFC 5246 7.3, on a path of 20 ms.
#[test]
fn a_handshake_takes_the_round_trips_of_its_version() {
    for (version, resumption, trips) in
        [("1.3", false, 1.0), ("1.2", false, 2.0), ("1.2", true, 1.0)]
    {
        let ran = sim(&format!(
            "--workload rr --requests 1 --total 9 --connections 1 --impair delay=10ms --tls \
             --set tls.version={version} --set tls.resumption={resumption}"
        ))
        .run();
        let latency = &ran.client.all.latency;
        assert_near(
            latency.tls_handshake.histogram().value_at_quantile(0.5) as f64,
            trips * 20e3,
            0.02,
        );
        assert_near(
            latency.transaction.histogram().value_at_quantile(0.5) as f64,
            (trips + 2.0) * 20e3,
            0.02,
        );
    }
}

#[test]
fn only_a_worker_s_first_handshake_with_each_target_is_full_where_it_resumes() {
    for version in VERSIONS {
        let flags = format!(
            "--workload rr --requests 1 --total 30 --connections 1 --to 198.19.0.1-198.19.0.3:443 \
             --tls-name same.test {version}"
        );
        for (resumption, resumed) in [(true, 27), (false, 0)] {
            let ran = sim(&format!("{flags} --set tls.resumption={resumption}")).run();
            ran.assert_completed(30);
            assert_eq!(
                [ran.totals().tls_resumed, ran.served().tls_resumed],
                [resumed; 2]
            );
        }
    }
}

/// Each direction of each connection, as it was sent. A byte that is sent again must be the same.
fn streams_of(flags: &str) -> (Ran, Vec<Vec<u8>>) {
    let mut streams = BTreeMap::<(SocketAddr, SocketAddr), (u32, Vec<u8>)>::new();
    let (ran, _) = sim(flags).record_with(|packet, frame| {
        let (start, bytes) = (streams.entry((packet.source, packet.destination)))
            .or_insert((packet.seq.wrapping_add(1), Vec::new()));
        if packet.len > 0 {
            let payload = &frame[14 + packet.size - packet.len as usize..14 + packet.size];
            let place = packet.seq.wrapping_sub(*start) as usize;
            let old = (bytes.len() - place).min(payload.len());
            assert_eq!(bytes[place..][..old], payload[..old]);
            bytes.extend(&payload[old..]);
        }
        Action::Pass
    });
    (ran, streams.into_values().map(|it| it.1).collect())
}

/// The type and the body of each (RFC 8446 5.1).
fn records_of(mut stream: &[u8]) -> Vec<(u8, &[u8])> {
    let mut records = Vec::new();
    while let Some((&[kind, _, _, high, low], rest)) = stream.split_first_chunk() {
        let (body, rest) = rest.split_at(u16::from_be_bytes([high, low]).into());
        records.push((kind, body));
        stream = rest;
    }
    records
}

/// Every suite here is a stream cipher, so zeros are sealed as the key stream itself. Two records with
/// one key and one nonce would begin alike.
#[test]
fn no_nonce_seals_two_plaintexts() {
    let mut zeros = tempfile::NamedTempFile::new().unwrap();
    zeros.write_all(&[0; 1 << 16]).unwrap();
    let ciphers = [
        ("TLS_AES_128_GCM_SHA256", 0),
        ("TLS_AES_256_GCM_SHA384", 0),
        ("TLS_CHACHA20_POLY1305_SHA256", 0),
        ("ECDHE-ECDSA-AES128-GCM-SHA256", 8),
        ("ECDHE-ECDSA-CHACHA20-POLY1305", 0),
    ];
    for seed in 0..40 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (cipher, explicit_nonce) = ciphers[seed as usize % ciphers.len()];
        let size = 1 << random.random_range(6..=14);
        let updates = format!("--set tls.key_update={}", random.random_range(1..20));
        let extras = [
            if cipher.starts_with("TLS") {
                &updates
            } else {
                ""
            },
            ["", "--reverse"].choose(&mut random).unwrap(),
            ["", "--set tls.buffer_size=128Ki"]
                .choose(&mut random)
                .unwrap(),
            ["", "--set tcp.sack=false", "--set tcp.mss=300"]
                .choose(&mut random)
                .unwrap(),
        ];
        let (ran, streams) = streams_of(&format!(
            "--seed {seed} --file {} --total 4 --connections 4 --verify --duration 1h {} --tls \
             --impair loss={}%,reorder=5%,duplicate=5%,delay=1ms --set tls.resumption=true \
             --set tls.ciphers={cipher} --set tls.record_size={size}",
            zeros.path().display(),
            extras.join(" "),
            random.random_range(1..8),
        ));
        ran.assert_completed(4);
        let records = streams.iter().flat_map(|it| records_of(it));
        let sealed: Vec<_> = records.filter(|it| it.0 == 23).map(|it| it.1).collect();
        let starts: HashSet<_> = sealed
            .iter()
            .map(|it| &it[explicit_nonce..][..16])
            .collect();
        assert!(sealed.len() >= 4 * (1 << 16) / size);
        assert_eq!(starts.len(), sealed.len());
    }
}

#[test]
fn records_have_the_size_asked_for_and_close_notify_ends_them() {
    // RFC 5288 section 3: a nonce of 8 bytes, and a tag of 16.
    let flags = "--bytes 2500 --total 1 --tls --set tls.version=1.2 --set tls.record_size=1000";
    let (_, streams) = streams_of(flags);
    let ends = streams.iter().map(|stream| {
        let records = records_of(stream)
            .into_iter()
            .skip_while(|it| it.0 < 21 || it.0 == 22);
        records
            .map(|it| (it.0, it.1.len() - 24))
            .collect::<Vec<_>>()
    });
    let sent = vec![(23, 1000), (23, 1000), (23, 500), (21, 2)];
    assert_eq!(ends.collect::<Vec<_>>(), [sent, vec![(21, 2)]]);
}

#[test]
fn a_key_is_replaced_after_so_many_records() {
    let flags = "--workload rr --requests 100 --total 1 --tls --set tls.key_update=10";
    let ran = sim(flags).run();
    ran.assert_completed(1);
    assert_eq!(
        [ran.totals().tls_key_updates, ran.served().tls_key_updates],
        [9, 9]
    );
}

#[test]
fn a_change_that_the_checksum_misses_fails_its_connection_by_alert() {
    for version in VERSIONS {
        let mut left = 30;
        let run = sim(&format!("--bytes 200k --total 1 --tls {version}"));
        let (ran, _) = run.record_with(|packet, frame| {
            left -= i32::from(packet.from == Role::Client && packet.len > 1000);
            if left == 0 && packet.len > 1000 {
                assert!(damage_unseen(frame));
            }
            Action::Pass
        });
        let alerts = BTreeMap::from([("bad_record_mac".into(), 1)]);
        assert_eq!(failures(&ran.server), [(Failure::TlsAlert, 1)]);
        assert_eq!(failures(&ran.client), [(Failure::TlsAlert, 1)]);
        assert_eq!(ran.server.all.tls.alerts_sent, alerts);
        assert_eq!(ran.client.all.tls.alerts_received, alerts);
        // The thirtieth segment is in the third record, of which nothing is used.
        assert_eq!(ran.served().bytes_received, 2 << 14);
    }
}

#[test]
fn a_fin_within_a_record_is_no_close_even_of_an_endless_stream() {
    let mut left = 5;
    let (ran, _) = sim("--duration 1s --tls").record_with(|packet, frame| {
        left -= i32::from(packet.from == Role::Client && packet.len > 1000);
        match left {
            1.. => Action::Pass,
            0 if packet.len > 1000 => Action::Add(vec![freshet_sim::Injection {
                at: packet.at + 200 * MICROSECOND,
                to: Role::Server,
                frame: fin_after(frame),
            }]),
            _ if packet.from == Role::Client => Action::Drop,
            _ => Action::Pass,
        }
    });
    assert_eq!(failures(&ran.server), [(Failure::ClosedEarly, 1)]);
}

#[test]
fn empty_pools_slow_connections_and_fail_none() {
    for workload in [
        "--bytes 100k",
        "--workload http --requests 2 --response-size 50k",
    ] {
        for link in ["--impair delay=1ms", FAULTS] {
            let ran = sim(&format!(
                "{workload} --total 100 --connections 100 --verify --duration 1h {link} \
                 --set tls.buffer_size=128Ki"
            ))
            .run();
            ran.assert_completed(100);
            assert_eq!(failures(&ran.server), []);
            assert_eq!(ran.totals().bytes_acked, ran.served().bytes_received);
            assert!(ran.totals().tls_buffer_waits > 0 && ran.served().tls_buffer_waits > 0);
        }
    }
}

#[test]
fn a_receiver_with_no_buffer_closes_its_window_and_opens_it_again() {
    let mut run =
        sim("--bytes 300k --total 30 --connections 30 --duration 1h --impair delay=1ms --tls");
    let server = run.scenario.populations[1].workload.tls.as_mut().unwrap();
    Arc::make_mut(server).buffer_size = Some(1 << 17);
    let (ran, packets) = run.record();
    ran.assert_completed(30);
    let closed = packets.iter().filter(|it| it.window == 0 && !it.rst);
    assert_eq!(
        closed.count() as u64,
        ran.server.drops[DropReason::NoBuffer]
    );
    assert!(ran.server.drops[DropReason::NoBuffer] > 0);
    assert_eq!(ran.served().bytes_received, 30 * 300_000);
}

#[test]
fn a_bandwidth_counts_plaintext() {
    let cases = [
        ("--connections 1", 100e3),
        ("--connections 20 --set tls.record_size=100", 5e6),
        ("--connections 100 --reverse", 50e6),
        ("--workload http --connections 20 --response-size 20k", 20e6),
    ];
    for (flags, bits) in cases {
        let ran = sim(&format!("{flags} --bandwidth {bits} --duration 2s --tls")).run();
        assert_eq!(failures(&ran.client), []);
        assert_near(ran.per_second(|it| 8 * it.goodput_bytes()), bits, 0.01);
    }
}

#[test]
fn one_flow_fills_a_long_path_as_it_does_without_tls() {
    for controller in ["cubic", "bbr"] {
        let flags = format!(
            "--impair rate=50M,delay=20ms --ramp-up 2s --duration 2s --set tcp.congestion={controller}"
        );
        let [plain, sealed] = ["", "--tls"].map(|tls| {
            sim(&format!("{flags} {tls}"))
                .run()
                .per_second(|it| it.bytes_acked)
        });
        assert_near(sealed, plain, 0.03);
    }
}

#[test]
fn a_seed_repeats_every_figure_where_signatures_have_one_length() {
    let run = sim(&format!(
        "--workload http --requests 3 --total 40 --connections 10 {FAULTS},rate=10M --set tls.key=ed25519"
    ));
    assert_eq!(run.record(), run.record());
}

#[test]
fn a_peer_that_hangs_in_the_handshake_is_overdue_or_times_out() {
    for (flags, timed_out) in [("", 0), ("--timeout 1s", 3)] {
        let run = sim(&format!(
            "--workload rr --total 3 --connections 3 --duration 3s --tls {flags}"
        ));
        let (ran, _) =
            run.record_with(
                |packet, _| match packet.from == Role::Server && packet.len > 0 {
                    true => Action::Drop,
                    false => Action::Pass,
                },
            );
        assert_eq!(ran.client.all.failures[Failure::ResponseTimeout], timed_out);
        assert_eq!(ran.totals().connections_overdue, 3 - timed_out);
        assert_eq!(
            (ran.totals().tls_unfinished, ran.totals().tls_handshakes),
            (3, 0)
        );
    }
}

#[test]
fn the_client_s_first_group_that_the_server_has_is_the_one_used() {
    use freshet_tls::Group::{P256, P384, X25519, X25519MlKem768};
    let all = [X25519, P256, P384, X25519MlKem768];
    let cases: [(&[_], &[_], _, _); 5] = [
        (&all, &all, X25519, 1.0),
        (&[P256, P384], &all, P256, 1.0),
        (&[X25519MlKem768, X25519], &all, X25519MlKem768, 1.0),
        (&[P384, X25519], &all, P384, 1.0),
        // RFC 8446 4.1.4: a HelloRetryRequest takes one more round trip.
        (&all, &[P384, P256], P256, 2.0),
    ];
    for (client, server, group, trips) in cases {
        let mut run = sim("--bytes 1 --total 1 --impair delay=10ms --tls");
        for (population, groups) in run.scenario.populations.iter_mut().zip([client, server]) {
            Arc::make_mut(population.workload.tls.as_mut().unwrap()).groups = groups.into();
        }
        let client = run.run().client.all;
        assert_eq!(client.tls.negotiated[0].0.group, Some(group.name()));
        assert_near(
            client.latency.tls_handshake.max() as f64,
            trips * 20e3,
            0.02,
        );
    }
}

#[test]
fn a_side_without_tls_says_that_its_peer_has_it() {
    for plain in [Role::Client, Role::Server] {
        let mut run = sim("--workload http --requests 1 --total 1 --tls");
        run.scenario.populations[plain as usize].workload.tls = None;
        let ran = run.run();
        let [without, with] = match plain {
            Role::Client => [&ran.client, &ran.server],
            Role::Server => [&ran.server, &ran.client],
        };
        assert_eq!(failures(without), [(Failure::BadMessage, 1)]);
        let mismatch = without.populations[&(plain as usize)]
            .first_mismatch
            .unwrap();
        assert!(mismatch.to_string().contains("--tls"), "{mismatch}");
        assert_eq!(
            with.all.tls.first_failure.as_deref(),
            Some("the peer speaks plain HTTP, and not TLS")
        );
    }
}

/// The harness finds any panic, leak or miscount. `FRESHET_SEEDS=N` tries more.
#[test]
fn no_damage_at_any_moment_is_taken_for_data() {
    let seeds = std::env::var("FRESHET_SEEDS").map_or(60, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let choices: [&[&str]; 9] = [
            &[
                "--connections 6",
                "--connections 6 --reverse --bytes 70k",
                "--rate 400 --bytes 0",
                "--workload rr --connections 9 --requests 2 --think 3ms --response-size 1:1,40k:1",
                "--workload http --rate 300 --requests 2 --request-size 20k --timeout 30ms",
            ],
            &VERSIONS,
            &["", "--set tls.resumption=true"],
            &[
                "",
                "--set tls.buffer_size=128Ki",
                "--set tls.record_size=300",
            ],
            &[
                "",
                "--close-with rst",
                "--close-by server",
                "--close-by client",
            ],
            &["", "--gather 500us", "--cores 0,1", "--bandwidth 5M"],
            &[
                "",
                "--tcp linux",
                "--tcp bsd",
                "--set tcp.congestion=bbr",
                "--set tcp.mss=100",
            ],
            &[
                "--impair rate=20M",
                "--impair loss=5%,reorder=5%,duplicate=5%,delay=2ms,rate=20M",
            ],
            &["--ramp-down 0s", "--ramp-down 3ms", "--ramp-down 5s"],
        ];
        let flags = choices.map(|it| *it.choose(&mut random).unwrap()).join(" ");
        let millis = random.random_range(5..150);
        let run = sim(&format!(
            "{flags} --seed {seed} --duration {millis}ms --verify --tls"
        ));
        let (ran, _) = run.record_with(|packet, frame| {
            if packet.len >= 4 && random.random_ratio(1, 60) {
                damage_unseen(frame);
            }
            Action::Pass
        });
        for side in [&ran.client.all, &ran.server.all] {
            let counters = &side.counters;
            assert_eq!(
                side.failures[Failure::CorruptData] + side.failures[Failure::BadMessage],
                0
            );
            assert_eq!(side.failures[Failure::NoBuffer], 0);
            assert_eq!(
                counters.tls_handshakes + counters.tls_unfinished,
                counters.connections_established
            );
        }
    }
}
