//! What the keys of TLS resolve to. Those that name files are tested with the command.

use freshet_tls::Cipher::*;
use freshet_tls::{Group, KeyKind, Settings, Version};

use super::{CLIENT, SERVER, refusal, scenario};
use crate::experiment_from_args;
use crate::written::tests::assert_survives;

const URL: &str = "client --dev null --local 198.18.0.1 --to";

fn all(command: &str, flags: &str) -> Vec<Option<Settings>> {
    let populations = scenario(command, flags).populations.into_iter();
    populations
        .map(|it| it.workload.tls.as_deref().cloned())
        .collect()
}

#[track_caller]
fn first(command: &str, flags: &str) -> Settings {
    all(command, flags).remove(0).expect(flags)
}

#[test]
fn a_table_a_flag_or_a_url_turns_it_on_and_a_population_has_the_last_word() {
    for (flags, wanted) in [
        ("", [false, false]),
        ("--tls", [true, true]),
        ("--tls-name a.example", [true, true]),
        ("--set tls={}", [true, true]),
        ("--set tls=on", [true, true]),
        ("--to HTTPS://198.19.0.1", [true, true]),
        ("--set tls.keylog=", [false, false]),
        ("--tls --set tls=", [false, false]),
        (
            "--tls-name a.example --set tls.enabled=false",
            [false, false],
        ),
        ("--set population.client.tls.version=1.2", [true, false]),
        (
            "--tls --set population.client.tls.enabled=false",
            [false, true],
        ),
        ("--tls --set population.server.tls=false", [true, false]),
        ("--tls --set population.tls.resumption=on", [true, true]),
        (
            "--set tls=off --set population.client.tls=on",
            [true, false],
        ),
    ] {
        let found: Vec<bool> = all("sim", flags).iter().map(Option::is_some).collect();
        assert_eq!(found, wanted, "{flags}");
    }
}

#[test]
fn the_default_port_is_443() {
    for (command, flags, service) in [
        (URL, "https://198.19.0.1/a", "198.19.0.1:443"),
        (URL, "https://198.19.0.1:8443 --tls", "198.19.0.1:8443"),
        (
            "server --dev null --listen",
            "https://[2001:2::1]",
            "[2001:2::1]:443",
        ),
        ("sim", "--tls", "198.19.0.1:443"),
    ] {
        for population in scenario(command, flags).populations {
            assert_eq!(population.service(), service);
        }
    }
}

#[test]
fn a_populations_keys_lie_over_the_shared_ones() {
    let flags = "--set tls={record_size='1KiB',resumption=true,key_update='1k',buffer_size='2MiB'} \
                 --set population.server.tls={record_size=16,key='ED25519'}";
    let client = Settings {
        record_size: 1024,
        resumption: true,
        key_update: 1000,
        buffer_size: Some(2 << 20),
        ..Settings::default()
    };
    let server = Settings {
        record_size: 16,
        key: KeyKind::Ed25519,
        ..client.clone()
    };
    assert_eq!(all("sim", flags), [Some(client), Some(server)]);
}

#[test]
fn version_ciphers_and_groups_narrow_each_other() {
    let modern = [Aes128, Aes256, ChaCha20];
    for (keys, ciphers) in [
        ("version=1.3", &modern[..]),
        ("version=['TLSv1.3']", &modern),
        ("groups='x25519mlkem768'", &modern),
        (
            "ciphers='tls_aes_256_gcm_sha384,TLS_AES_128_GCM_SHA256'",
            &[Aes256, Aes128],
        ),
        (
            "ciphers='ecdhe-rsa-aes256-gcm-sha384:ECDHE-ECDSA-CHACHA20-POLY1305'",
            &[RsaAes256, EcdsaChaCha20],
        ),
        (
            "ciphers=['ECDHE-RSA-AES128-GCM-SHA256','TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256']",
            &[RsaAes128],
        ),
        (
            "version=1.2,ciphers='TLS_AES_128_GCM_SHA256:ECDHE-RSA-AES128-GCM-SHA256'",
            &[RsaAes128],
        ),
    ] {
        assert_eq!(
            first(CLIENT, &format!("--set tls={{{keys}}}")).ciphers,
            ciphers,
            "{keys}"
        );
    }
    assert!(
        first(CLIENT, "--set tls.version=[1.2,1.3]")
            .versions()
            .eq(Version::ALL)
    );
    assert!(
        first(CLIENT, "--set tls.version=1.2")
            .versions()
            .eq([Version::Tls12])
    );
    let groups = first(CLIENT, "--set tls.groups=secp384r1:prime256v1,p256,x25519").groups;
    assert_eq!(groups, [Group::P384, Group::P256, Group::X25519]);
}

#[test]
fn a_server_makes_a_key_that_its_suites_can_use() {
    for (ciphers, kind) in [
        ("ECDHE-RSA-AES128-GCM-SHA256", KeyKind::Rsa2048),
        (
            "TLS_AES_128_GCM_SHA256:ECDHE-RSA-AES128-GCM-SHA256",
            KeyKind::Rsa2048,
        ),
        (
            "ECDHE-RSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES128-GCM-SHA256",
            KeyKind::P256,
        ),
        ("TLS_AES_128_GCM_SHA256", KeyKind::P256),
    ] {
        assert_eq!(
            first(SERVER, &format!("--set tls.ciphers={ciphers}")).key,
            kind
        );
    }
}

#[test]
fn only_http_has_a_default_for_alpn() {
    for (command, flags, wanted) in [
        (CLIENT, "--tls --workload http", &["http/1.1"][..]),
        (SERVER, "--tls --workload http", &["http/1.1", "http/1.0"]),
        (CLIENT, "--tls --workload rr", &[]),
        (CLIENT, "--workload http --set tls.alpn=[]", &[]),
        (CLIENT, "--set tls.alpn=h2,imap", &["h2", "imap"]),
        (CLIENT, "--set tls.alpn=['a,b']", &["a,b"]),
    ] {
        assert_eq!(first(command, flags).alpn, wanted, "{flags}");
    }
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let assert_refused = |command, flags: &str, wanted| {
        let message = refusal(command, flags);
        assert!(message.contains(wanted), "{flags}: {message}");
    };
    for (keys, wanted) in [
        ("version=1.1", "`1.1` is not supported"),
        ("version=13", "is not a version"),
        ("version=[]", "name at least one"),
        (
            "ciphers='TLS_AES_128_GCM_SHA265'",
            "did you mean `TLS_AES_128_GCM_SHA256`?",
        ),
        (
            "ciphers='ECDHE-RSA-AES256-GCM-SHA256'",
            "did you mean `ECDHE-RSA-AES",
        ),
        ("ciphers='ECDHE-RSA-AES128-SHA256'", "it uses CBC"),
        (
            "ciphers='TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA'",
            "it uses CBC",
        ),
        ("ciphers='AES128-GCM-SHA256'", "its key exchange is RSA"),
        (
            "ciphers='TLS_RSA_WITH_AES_128_GCM_SHA256'",
            "its key exchange is RSA",
        ),
        (
            "ciphers='DHE-RSA-AES128-GCM-SHA256'",
            "only key exchange is ECDHE",
        ),
        (
            "ciphers='TLS_AES_128_CCM_SHA256'",
            "only AES-GCM and ChaCha20",
        ),
        ("ciphers='HIGH:!aNULL'", "name each suite"),
        (
            "version=1.2,ciphers='TLS_AES_128_GCM_SHA256'",
            "a suite of TLS 1.2",
        ),
        (
            "version=[1.2,1.3],ciphers='ECDHE-RSA-AES128-GCM-SHA256'",
            "a suite of TLS 1.3",
        ),
        (
            "groups='X25519MLKEM768',version=[1.2,1.3]",
            "for TLS 1.3 alone",
        ),
        (
            "groups='X25519MLKEM768',ciphers='ECDHE-RSA-AES128-GCM-SHA256'",
            "for TLS 1.3 alone",
        ),
        ("groups='x2551'", "did you mean `X25519`?"),
        (
            "key='p256',ciphers='ECDHE-RSA-AES128-GCM-SHA256'",
            "need an RSA key",
        ),
        (
            "key='rsa4096',ciphers='ECDHE-ECDSA-AES128-GCM-SHA256'",
            "need an ECDSA or Ed25519 key",
        ),
        ("key='server.key'", "goes in `key_file`"),
        (
            "key='p256',cert_file='a.pem'",
            "cannot go with --set tls.cert_file",
        ),
        ("key_file='a.pem'", "a key needs its certificate"),
        ("cert_file=''", "is not the path of a file"),
        ("alpn=['']", "1 to 255 bytes"),
        ("server_name='a.example:443'", "leave out any scheme"),
        ("server_name='bücher.example'", "Punycode"),
        ("record_size=16385", "the most is 16384"),
        ("key_update=0", "the least is 1"),
        ("buffer_size='64k'", "the least is 131072"),
        ("verify=true", "verified if `ca_file` is given"),
        ("sni='a.example'", "did you mean `server_name`?"),
        ("keylog='-'", "name a file"),
        ("cert='a.pem'", "did you mean `cert_file`?"),
    ] {
        assert_refused(SERVER, &format!("--set tls={{{keys}}}"), wanted);
    }
    for (command, flags, wanted) in [
        (
            "sim",
            "--workload http --set tls.alpn=h2,http/1.1",
            "`h2` is HTTP/2",
        ),
        ("sim", "--tls --udp", "--tls: TLS needs TCP"),
        (
            "sim",
            "--tls --set workload.conversation=[{transport='udp',steps=[{client='a'}]},{steps=[{client='b'}]}]",
            "has conversations over UDP",
        ),
        ("sim", "--tls --to http://198.19.0.1", "write https://"),
        (
            URL,
            "https://198.19.0.1 --set tls=off",
            "an https:// URL needs TLS",
        ),
        (URL, "https://a.example", "--tls-name NAME"),
        (
            "sim",
            "--set tls.version=1.2 --set population.tls.version=1.3",
            "every population sets its own",
        ),
        (
            "sim",
            "--set tls.enabled=false --set population.tls.version=1.3",
            "every population sets its own",
        ),
    ] {
        assert_refused(command, flags, wanted);
    }
}

#[test]
fn a_key_that_does_no_harm_is_noted() {
    for (command, keys, wanted) in [
        (CLIENT, "key='p384'", Some("only a server makes")),
        ("sim", "key='p384'", None),
        (
            "sim",
            "version=1.2,key_update=5",
            Some("TLS 1.2 does not update"),
        ),
        (
            "sim",
            "enabled=false,ca_file='missing'",
            Some("TLS is turned off"),
        ),
        ("sim", "version=1.3", None),
        (
            "sim",
            "version=1.3,ciphers='TLS_AES_128_GCM_SHA256:ECDHE-RSA-AES128-GCM-SHA256'",
            Some("the suites of TLS 1.2 are left out"),
        ),
    ] {
        let line = format!("{command} --set tls={{{keys}}}");
        let notes = experiment_from_args(line.split(' ')).unwrap().notes;
        assert_eq!(notes.len(), wanted.iter().len(), "{line}: {notes:?}");
        assert!(notes.concat().contains(wanted.unwrap_or("")), "{notes:?}");
    }
}

#[test]
fn it_survives_being_written_and_a_plain_run_has_none_of_it() {
    for command in ["sim", CLIENT, SERVER] {
        for flags in [
            "--tls --workload http",
            "--workload http --set tls.alpn=[] --tls-name 198.19.0.1 --tls-keylog keys",
            "--set tls.version=1.2 --set tls.key=p384 --set tls.key_update=9",
            "--set tls.ciphers=ECDHE-RSA-AES128-GCM-SHA256 --set tls.resumption=on",
            "--set tls.groups=X25519MLKEM768 --set tls.buffer_size=1M --set tls.record_size=99",
        ] {
            assert_survives(&format!("{command} {flags}"));
        }
    }
    assert_survives("sim --tls --set population.server.tls=off");
    let plain = experiment_from_args(["sim"]).unwrap().written();
    assert!(!plain.to_string().contains("tls"));
}
