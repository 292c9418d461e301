//! Each side verifies its peer's certificate, and has its own verified.

use serde_json::json;

use super::cases::VERSIONS;
use super::talk::{Side, Talk, on_each_side, only};
use super::{assert_cause, certify_web};
use crate::harness::{Authority, Lab, Network, self_signed};

/// OpenSSL wants a certificate from the authority in `file`.
fn demand(side: Side, file: &str) -> String {
    let verify = match side {
        Side::Client => "-Verify 2",
        Side::Server => "-verify 2",
    };
    format!("{verify} -verify_return_error -CAfile {file}")
}

#[test]
fn both_sides_verify_each_other_with_each_family_of_key() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let authority = certify_web(&lab);
    for kind in ["p384", "rsa2048", "ed25519"] {
        authority.issue(kind, kind);
        for (side, version) in Side::BOTH
            .into_iter()
            .flat_map(|it| VERSIONS.map(|v| (it, v)))
        {
            let pongs = side.pongs(&lab, 1);
            let ours =
                format!("{pongs} --tls-ca ca.crt --tls-cert {kind}.crt --tls-key {kind}.key");
            let theirs = format!(
                "{} {} -cert {kind}.pem",
                only(version),
                demand(side, "ca.crt")
            );
            let mut talk = Talk::start(&network, side, &ours, &theirs);
            talk.ping(1);
            let outcome = talk.finish().completed();
            let report = outcome.openssl.replace(' ', "");
            assert!(report.contains(&format!("depth=0CN={kind}\nverifyreturn:1")));
        }
    }
}

#[test]
fn a_certificate_of_another_authority_or_one_that_has_expired_is_refused() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab).issue_expired("old");
    Authority::new(&lab, "other").issue("stranger", "p256");
    for side in Side::BOTH {
        for (version, name, alert, cause) in [
            ("1.3", "stranger", "unknown_ca", "authority"),
            ("1.2", "stranger", "unknown_ca", "authority"),
            ("1.3", "old", "certificate_expired", "expired"),
        ] {
            let ours = format!("{} --tls-ca ca.crt", side.pongs(&lab, 1));
            let theirs = format!("{} -cert {name}.pem", only(version));
            let outcome = Talk::start(&network, side, &ours, &theirs).finish();
            outcome.assert_we_refused("tls_certificate", alert);
            assert_cause(&outcome.freshet, cause);
            assert_eq!(outcome.freshet.total("tls_handshakes"), 0);
        }
    }
}

#[test]
fn a_certificate_for_another_name_is_refused_only_by_a_client_that_verifies() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    let start = |flags: &str| {
        let ours = format!("{} {flags}", Side::Client.pongs(&lab, 1));
        Talk::start(&network, Side::Client, &ours, "")
    };
    for name in ["mail.test", "198.18.0.3"] {
        let outcome = start(&format!("--tls-name {name} --tls-ca ca.crt")).finish();
        outcome.assert_we_refused("tls_certificate", "bad_certificate");
        assert_cause(&outcome.freshet, name);
        assert_eq!(outcome.freshet.status, Some(1));
    }
    let mut talk = start("--tls-name mail.test");
    talk.ping(1);
    talk.finish()
        .completed()
        .freshet
        .assert_says("not verified");
}

#[test]
fn a_self_signed_certificate_that_is_given_as_the_authority_is_trusted_and_no_other() {
    on_each_side(|lab, network, side| {
        self_signed(lab, "own");
        self_signed(lab, "other");
        let ours = format!("{} --tls-ca own.crt", side.pongs(lab, 1));
        let mut talk = Talk::start(network, side, &ours, "-cert own.crt -key own.key");
        talk.ping(1);
        talk.finish().completed();
        let outcome = Talk::start(network, side, &ours, "-cert other.crt -key other.key").finish();
        assert_eq!(outcome.freshet.failures(), json!({"tls_certificate": 1}));
    });
}

#[test]
fn rfc8446_4_4_2_4_a_client_with_no_certificate_is_refused_where_one_is_wanted() {
    on_each_side(|lab, network, side| {
        let pongs = side.pongs(lab, 1);
        match side {
            Side::Client => {
                let talk = Talk::start(network, side, &pongs, &demand(side, "ca.crt"));
                talk.finish().assert_they_refused("certificate_required");
            }
            Side::Server => {
                let ours = format!("{pongs} --tls-ca ca.crt");
                let outcome = Talk::start(network, side, &ours, "").finish();
                outcome.assert_we_refused("tls_certificate", "certificate_required");
                assert_cause(&outcome.freshet, "no certificate");
            }
        }
    });
}

#[test]
fn a_peer_that_refuses_our_certificate_is_reported_by_its_alert() {
    on_each_side(|lab, network, side| {
        self_signed(lab, "other");
        let ours = format!(
            "{} --tls-cert web.crt --tls-key web.key",
            side.pongs(lab, 1)
        );
        for version in VERSIONS {
            let theirs = format!("{} {}", only(version), demand(side, "other.crt"));
            let talk = Talk::start(network, side, &ours, &theirs);
            talk.finish().assert_they_refused("unknown_ca");
        }
    });
}
