//! A scenario file or a command line is refused as bad usage, or else it keeps the bounds that the
//! engine relies on, has a plan, and is the same when it is written and read again.
//!
//! No device is opened, and nothing is sent.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;

use std::path::Path;

use freshet_base::error::{Error, Result};
use freshet_engine::Plan;
use freshet_report::plan::plan;
use freshet_scenario::{
    Document, Experiment, Http, Options, Population, Protocol, Role, Scenario, Transport,
    experiment_from_args,
};
use freshet_tls::{Group, Settings, Version};

target!(check);

fn check(input: &[u8]) {
    if may_name_a_payload(input) {
        return;
    }
    let text = String::from_utf8_lossy(input);
    let words = text.split(' ').filter(|word| !word.is_empty());
    if let Some("sim" | "loopback" | "client" | "server") = words.clone().next() {
        return judge(experiment_from_args(words));
    }
    let options = Options {
        allow_public: false,
        simulate: input.len().is_multiple_of(4),
    };
    let path = Path::new("scenario.toml");
    judge(Document::parse(path, input).and_then(|it| it.resolve(options)));
}

/// What is opened as it is read has `file` in its key, or one of TLS's flags. UTF-16 or an escape
/// could spell those too. A key log is not opened, but its path is found anew when it is read again.
fn may_name_a_payload(input: &[u8]) -> bool {
    let letters = input.iter().filter(|&&byte| byte != 0);
    let text: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
    let hides = |pair: &[u8]| pair[0] == b'\\' && !b"nrte\"\\".contains(&pair[1]);
    let has = |word: &&str| text.windows(word.len()).any(|it| it == word.as_bytes());
    ["file", "tls-c", "keylog"].iter().any(has) || text.windows(2).any(hides)
}

fn judge(outcome: Result<Experiment>) {
    let planned = outcome.and_then(|it| Ok((Plan::new(&it.scenario)?, it)));
    match planned {
        Ok((tables, experiment)) => {
            check_bounds(&experiment.scenario);
            assert!(tables.devices.iter().all(|device| device.room > 0));
            assert!(!plan(&experiment, &tables, 0).is_empty());
            check_round_trip(experiment);
        }
        Err(Error::Usage(message)) => assert!(!message.is_empty()),
        Err(other) => panic!("{other:?}"),
    }
}

/// As `crates/scenario/src/model.rs` states them.
fn check_bounds(scenario: &Scenario) {
    assert!((1..=Scenario::MAX_POPULATIONS).contains(&scenario.populations.len()));
    assert!((scenario.load.rate).is_none_or(|rate| rate > 0.0 && rate.is_finite()));
    assert!(scenario.load.bandwidth != Some(0) && scenario.load.total != Some(0));
    for index in 0..scenario.devices.len() {
        assert!(scenario.populations_on(index).next().is_some());
    }
    for population in &scenario.populations {
        let (device, tcp) = (&scenario.devices[population.device], &population.tcp);
        let is_v4 = population.local.addresses.is_v4();
        assert_eq!(device.role, population.role());
        assert!((if is_v4 { 576 } else { 1280 }..=9000).contains(&device.mtu));
        assert!((population.remote.iter()).all(|it| it.addresses.is_v4() == is_v4));
        assert!(population.local.count() > 0 && population.weight > 0 && population.dscp < 64);
        assert!(tcp.min_rto.max(tcp.initial_rto) <= tcp.max_rto);
        if let Protocol::Http(_, http) = &population.workload.protocol {
            let fields = http.headers.iter().flat_map(|(name, value)| [name, value]);
            let head: String = fields.chain([&http.method, &http.path]).cloned().collect();
            assert!(head.len() <= Http::MAX_HEAD && !head.contains(['\r', '\n', '\0']));
            assert!(!http.method.contains(' ') && !http.path.contains(' '));
        }
        if let Some(tls) = &population.workload.tls {
            check_tls(tls, population);
        }
    }
}

/// As `crates/tls/src/settings.rs` states them.
fn check_tls(tls: &Settings, population: &Population) {
    let within = |value, (least, most)| (least..=most).contains(&value);
    let is_rsa = (tls.identity.as_ref()).map_or(tls.key.is_rsa(), |it| it.is_rsa());
    let has_plain_group = tls.groups.iter().any(|&it| it != Group::X25519MlKem768);
    assert!(!population.uses(Transport::Udp) && !tls.ciphers.is_empty() && !tls.groups.is_empty());
    assert!(has_plain_group || tls.versions().eq([Version::Tls13]));
    assert!(population.role() == Role::Client || tls.ciphers.iter().any(|it| it.suits(is_rsa)));
    assert!(tls.alpn.iter().all(|it| (1..=255).contains(&it.len())));
    assert!((Settings::RECORD_SIZES.0..=Settings::RECORD_SIZES.1).contains(&tls.record_size));
    assert!((1..=Settings::MOST_RECORDS).contains(&tls.key_update));
    assert!((tls.buffer_size).is_none_or(|it| within(it, Settings::BUFFER_SIZES)));
    assert!((tls.server_name.as_deref()).is_none_or(Settings::is_server_name));
}

fn check_round_trip(mut original: Experiment) {
    // What a shard writes is its share, which need not make a scenario by itself.
    if original.scenario.shard.is_some() {
        return;
    }
    let result = serde_json::json!({ "scenario": original.written() }).to_string();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &result).unwrap();
    let options = Options {
        allow_public: true,
        simulate: false,
    };
    let again = Document::read(file.path()).and_then(|it| it.resolve(options));
    let again = again.unwrap_or_else(|error| panic!("{error}: {result}"));
    original.scenario.start_at = None;
    original.notes.clone_from(&again.notes);
    assert_eq!(again, original);
}
