//! What follows the handshake, on each side: new keys, sizes, closing, and damaged records.

use serde_json::json;

use super::cases::VERSIONS;
use super::talk::{Side, Talk, on_each_side, only};
use crate::harness::Damage;

#[test]
fn rfc8446_4_6_3_the_peers_new_keys_are_taken_and_answered_only_on_request() {
    on_each_side(|lab, network, side| {
        let mut talk = Talk::start(network, side, &side.pongs(lab, 5), "");
        let done = match side {
            Side::Client => "SSL_do_handshake -> 1",
            Side::Server => "KEYUPDATE",
        };
        // A capital asks for an update in return.
        for (before, command) in ["k\n", "K\n", "k\n", "K\n"].into_iter().enumerate() {
            talk.ping(1);
            talk.openssl.type_in(command);
            talk.openssl.await_printed(done, before + 1);
        }
        talk.ping(1);
        let outcome = talk.finish().completed();
        let updates = [outcome.sent("KeyUpdate"), outcome.received("KeyUpdate")];
        assert_eq!(updates, [4, 2]);
    });
}

#[test]
fn rfc8446_5_5_a_key_seals_only_so_many_records() {
    on_each_side(|lab, network, side| {
        let flags = format!("{} --set tls.key_update=3", side.pongs(lab, 10));
        let mut talk = Talk::start(network, side, &flags, "");
        talk.ping(10);
        assert_eq!(talk.finish().completed().received("KeyUpdate"), 3);
    });
}

#[test]
fn a_stream_is_cut_into_records_of_the_size_asked_and_ends_with_close_notify() {
    on_each_side(|_, network, side| {
        let sends = if side == Side::Server {
            "--reverse"
        } else {
            ""
        };
        // RFC 8446 5.2 adds a type and a tag, and RFC 5288 3 a nonce and a tag.
        for (version, added) in VERSIONS.into_iter().zip([17, 24]) {
            let flags = format!("--bytes 10000 {sends} --set tls.record_size=1000");
            let theirs = format!("{} -cipher AESGCM", only(version));
            let outcome = Talk::start(network, side, &flags, &theirs).finish();
            let outcome = outcome.completed();
            let [high, low] = u16::to_be_bytes(1000 + added);
            let header = format!("    17 03 03 {high:02x} {low:02x}\n");
            assert_eq!(outcome.openssl.matches(&header).count(), 10);
            assert_eq!(outcome.freshet.total("bytes_acked"), 10_000);
        }
    });
}

#[test]
fn rfc7301_3_2_the_server_chooses_among_the_protocols_that_both_have() {
    on_each_side(|lab, network, side| {
        let flags = format!(r#"{} --set 'tls.alpn=["a","b","c"]'"#, side.pongs(lab, 1));
        let mut talk = Talk::start(network, side, &flags, "-alpn d,c,b");
        talk.ping(1);
        let outcome = talk.finish().completed();
        let (chosen, report) = match side {
            Side::Client => ("c", "ALPN protocols selected: c\n"),
            Side::Server => ("b", "ALPN protocol: b\n"),
        };
        assert!(outcome.openssl.contains(report));
        assert_eq!(outcome.freshet.get("tls.negotiated.0.alpn"), chosen);
    });
}

#[test]
fn rfc8446_4_1_4_a_hello_is_sent_again_only_if_its_share_does_not_suit() {
    on_each_side(|lab, network, side| {
        let mut cases = vec![("X25519:P-384", 1, "X25519"), ("X448:P-384", 2, "P-384")];
        // OpenSSL has this group from version 3.5.
        let known = lab.run("openssl list -kem-algorithms").succeeded().stdout;
        if known.contains("X25519MLKEM768") {
            cases.push(("X448:X25519MLKEM768", 2, "X25519MLKEM768"));
        }
        for (groups, hellos, agreed) in cases {
            let theirs = format!("-groups {groups}");
            let mut talk = Talk::start(network, side, &side.pongs(lab, 1), &theirs);
            talk.ping(1);
            let outcome = talk.finish().completed();
            let seen = outcome.sent("ClientHello") + outcome.received("ClientHello");
            assert_eq!(seen, hellos);
            assert_eq!(outcome.freshet.get("tls.negotiated.0.group"), agreed);
        }
    });
}

#[test]
fn a_flipped_bit_or_a_repeated_record_is_a_bad_record_mac() {
    on_each_side(|lab, network, side| {
        for (theirs, damage, delivered) in [
            ("-tls1_3", Damage::Flip, 5),
            ("-tls1_2 -cipher AESGCM", Damage::Flip, 5),
            ("-tls1_2 -cipher CHACHA20", Damage::Flip, 5),
            ("-tls1_3", Damage::Repeat, 10),
            // Its nonce is in the record, and its sequence number is not.
            ("-tls1_2 -cipher AESGCM", Damage::Repeat, 10),
        ] {
            let mut talk = Talk::start(network, side, &side.pongs(lab, 9), theirs);
            talk.ping(1);
            talk.ping_with(damage, true);
            let outcome = talk.finish();
            outcome.assert_we_refused("tls_alert", "bad_record_mac");
            outcome.freshet.assert_says("bad_record_mac");
            assert_eq!(outcome.freshet.total("bytes_received"), delivered);
            assert_eq!(outcome.freshet.count("drops.bad_checksum"), 0);
        }
    });
}

#[test]
fn a_flipped_bit_that_the_peer_finds_is_reported_by_its_alert() {
    on_each_side(|lab, network, side| {
        for version in VERSIONS {
            let mut talk = Talk::start(network, side, &side.pongs(lab, 9), &only(version));
            talk.ping(1);
            talk.ping_with(Damage::Flip, false);
            talk.finish().assert_they_refused("bad_record_mac");
        }
    });
}

#[test]
fn a_stream_of_any_length_that_ends_within_a_record_closed_early() {
    on_each_side(|_, network, side| {
        let receives = if side == Side::Client {
            "--reverse --duration 30s"
        } else {
            ""
        };
        let mut talk = Talk::start(network, side, receives, "-tls1_2");
        talk.await_handshake();
        talk.ping_with(Damage::Cut, true);
        let freshet = talk.finish().freshet;
        assert_eq!(freshet.failures(), json!({"closed_early": 1}));
        assert_eq!(freshet.total("bytes_received"), 0);
    });
}
