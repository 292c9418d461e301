//! What files resolve to.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{DeviceKind, Experiment, NextHop, Options, Protocol, Sizes, scenario_from_args};

const CLEAN: &str = r#"format = 1
seed = 7
[device]
dev = "memif:/s"
[population]
local = "198.18.0.0/24"
to = "198.19.0.1:80"
[load]
rate = 10000
connections = 1000000
bandwidth = 1500000000
"#;

const TWO_SIDES: &str = r#"format = 1
device = [{ name = "a", dev = "0000:3b:00.0" }, { name = "b", dev = "0000:3b:00.1" }]
tcp = { preset = "rfc6298", retries = 2 }
workload = { kind = "rr", request_size = 10 }
[[population]]
name = "old"
device = "a"
local = "198.18.0.1"
to = "198.19.0.1:80"
gateway = "198.18.0.254"
tcp.preset = "bsd"
[[population]]
name = "new"
device = "a"
local = "198.18.0.2"
to = "198.19.0.1:80"
workload.request_size = 20
[[population]]
device = "b"
listen = "198.19.0.1:80"
"#;

fn resolve(bytes: &[u8], sets: &[&str], options: Options) -> Result<Experiment> {
    let mut document = Document::parse(Path::new("lab/s.toml"), bytes)?;
    for set in sets {
        document.set(&Node::assignment("--set", set)?)?;
    }
    document.resolve(options)
}

#[track_caller]
fn scenario(bytes: impl AsRef<[u8]>, sets: &[&str]) -> Scenario {
    let experiment = resolve(bytes.as_ref(), sets, Options::default());
    experiment.unwrap().scenario
}

#[track_caller]
fn refusal(bytes: impl AsRef<[u8]>, sets: &[&str]) -> String {
    match resolve(bytes.as_ref(), sets, Options::default()) {
        Err(Error::Usage(message)) => message,
        other => panic!("{other:?}"),
    }
}

#[test]
fn flags_and_a_file_give_the_same_scenario() {
    let flags = "client --dev memif:/s --local 198.18.0.0/24 --to 198.19.0.1:80 --seed 7 \
                 --rate 10k --connections 1M --bandwidth 1.5G";
    let from_flags = scenario_from_args(flags.split_whitespace()).unwrap();
    assert_eq!(scenario(CLEAN, &[]), from_flags);
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}# café 🌊\n{CLEAN}").replace('\n', end);
            let wide = || text.chars().map(u32::from);
            let saved: [Vec<u8>; 5] = [
                text.clone().into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                wide().flat_map(u32::to_le_bytes).collect(),
                wide().flat_map(u32::to_be_bytes).collect(),
            ];
            for bytes in saved {
                assert_eq!(scenario(bytes, &[]), scenario(CLEAN, &[]));
            }
        }
    }
}

#[test]
fn a_code_page_is_harmless_in_a_comment_and_refused_elsewhere() {
    let with = |line: &[u8]| [CLEAN.as_bytes(), line].concat();
    assert_eq!(scenario(with(b"# caf\xe9\n"), &[]), scenario(CLEAN, &[]));
    for line in [&b"total = '\xe9'"[..], b"'\xe9' = 1", b"\xe9 = 1"] {
        let message = refusal(with(line), &[]);
        assert!(message.starts_with("lab/s.toml:12: "), "{message}");
        assert!(message.contains("save the file as UTF-8"), "{message}");
    }
}

#[test]
fn no_break_spaces_and_capitals_change_nothing() {
    let pasted = CLEAN.replace(' ', "\u{a0}").replace("memif", "MEMIF");
    assert_eq!(scenario(pasted, &[]), scenario(CLEAN, &[]));
}

#[test]
fn a_quantity_means_the_same_with_or_without_quotes() {
    for [rate, connections, bandwidth] in [
        ["\"10K\"", "1_000_000", "\"1.5 Gbps\""],
        ["10K", "1M # no quotes", "1.5 Gbps"],
        ["10_000.0", "1 000 000", "1.5e9"],
        ["0x2710", "'1_000_000'", "1500Mbit/s"],
    ] {
        let text = (CLEAN.replace("= 10000\n", &format!("= {rate}\n")))
            .replace("= 1000000\n", &format!("= {connections}\n"))
            .replace("= 1500000000\n", &format!("= {bandwidth}\n"));
        assert_eq!(scenario(text, &[]), scenario(CLEAN, &[]));
    }
}

#[test]
fn a_fault_names_its_file_its_line_and_the_cure() {
    for (from, to, line, cure) in [
        (
            "connections =",
            "conections =",
            10,
            "did you mean `connections`",
        ),
        ("[load]", "[laod]", 8, "did you mean `load`"),
        ("rate = 10000", "duration = '5s'", 9, "`phases.duration`"),
        (
            "rate = 10000",
            "arrivals = 'poison'",
            9,
            "did you mean `poisson`",
        ),
        (
            "rate = 10000",
            "arrivals = 'even'",
            9,
            "load.arrivals has no effect",
        ),
        (
            "rate = 10000",
            "rate = '10m'",
            9,
            "load.rate: `10m` is ambiguous",
        ),
        (
            "rate = 10000",
            "rate = 10,000",
            9,
            "load.rate: `10,000` is ambiguous",
        ),
        ("rate = 10000", "rate = [1, 2]", 9, "one value"),
        ("rate = 10000", "rate = nan", 9, "not a rate"),
        ("rate = 10000", "rate 5", 9, "not valid TOML"),
        ("rate = 10000", "rate = 1\nrate = 2", 10, "duplicate key"),
        ("seed = 7", "tcp = 'bsd'", 2, "a table with the keys preset"),
        ("seed = 7", "allow_public = true", 2, "unknown key"),
        ("format = 1", "newer = 0\nformat = 2", 2, "reads format 1"),
        ("format = 1", "", 1, "`format = 1`"),
        ("to = \"198.19.0.1:80\"", "", 5, "no default target"),
        (
            "[device]",
            "[device]\nname = \"\\u001b[2J\"",
            4,
            "no control character",
        ),
    ] {
        let message = refusal(CLEAN.replace(from, to), &[]);
        let place = format!("lab/s.toml:{line}:");
        assert!(
            message.starts_with(&place) && message.contains(cure),
            "{to}: {message}"
        );
    }
}

#[test]
fn a_populations_keys_lie_over_the_scenarios() {
    let scenario = scenario(TWO_SIDES, &[]);
    let summary = |index: usize| {
        let population = &scenario.populations[index];
        let Protocol::Rr(exchange) = &population.workload.protocol else {
            panic!("not rr");
        };
        (
            population.tcp.preset,
            population.tcp.retries,
            exchange.request_size.0[0].0,
        )
    };
    assert_eq!(summary(0), (Preset::Bsd, 2, 10));
    assert_eq!(summary(1), (Preset::Rfc6298, 2, 20));
    assert_eq!(scenario.populations[2].name, "server");
    assert_eq!(scenario.load.connections, Some(2));
}

#[test]
fn set_reaches_one_table_by_name_or_all_of_them() {
    let sets = [
        "device.mtu=9000",
        "device.b.mtu=2k",
        "population.old.gateway=",
        "device.cores=[2, 3]",
    ];
    let Scenario {
        devices,
        populations,
        ..
    } = scenario(TWO_SIDES, &sets);
    assert_eq!((devices[0].mtu, devices[1].mtu), (9000, 2000));
    assert_eq!(devices[1].cores, [2, 3]);
    assert_eq!(populations[0].next_hop, NextHop::OnLink);
}

#[test]
fn tables_that_do_not_fit_together_are_refused() {
    for (sets, cause) in [
        (&["population.olde.weight=2"][..], "did you mean `old`"),
        (&["population.old.device=c"], "no device is named `c`"),
        (&["population.old.device="], "several devices"),
        (&["population.old.device=b"], "cannot share a device"),
        (&["population.old.name=new"], "two populations are named"),
        (&["population.old.local=198.18.0.2"], "the same tuples"),
        (
            &["device.dev=af_packet:eth1"],
            "device `a` is af_packet:eth1 too",
        ),
        (&["device.a.dev=loopback"], "exactly two devices"),
        (
            &["device.dev=loopback", "device.a.cores=0-1"],
            "as many workers",
        ),
        (&["load.connections=1"], "at least 2 connections"),
        (&["population.tcp.retries=1"], "tcp.retries has no effect"),
        (&["search.vary=rate"], "needs `vary`, `min` and `max`"),
        (&["search={vary='rate',min=5,max=5}"], "above search.min"),
        (
            &["search={vary='rate',min=5,max=9,max_settle='1s'}"],
            "at least search.settle",
        ),
        (
            &["search={vary='connections',min=1,max=5}"],
            "the least is 2",
        ),
    ] {
        let message = refusal(TWO_SIDES, sets);
        assert!(message.contains(cause), "{sets:?}: {message}");
    }
    let second = "[[population]]\ndevice = 'b'\nlisten = '198.19.0.0/30:1-80'";
    assert!(refusal(format!("{TWO_SIDES}{second}"), &[]).contains("listens there too"));
}

#[test]
fn a_rehearsal_replaces_devices_and_gateways_with_the_link() {
    let options = Options {
        simulate: true,
        ..Options::default()
    };
    let scenario = resolve(TWO_SIDES.as_bytes(), &[], options)
        .unwrap()
        .scenario;
    assert!(
        scenario
            .devices
            .iter()
            .all(|d| d.kind == DeviceKind::Loopback)
    );
    assert!(
        scenario
            .populations
            .iter()
            .all(|p| p.next_hop == NextHop::OnLink)
    );
    assert!(resolve(CLEAN.as_bytes(), &[], options).is_err());
}

#[test]
fn a_mix_is_a_string_a_list_or_a_table() {
    for mix in ["'2k:9, 1k:1'", "['2k:9', 1000]", "{ 2k = 9, 1000 = 1 }"] {
        let text = format!("{CLEAN}[workload]\nkind = 'rr'\nrequest_size = {mix}");
        let Protocol::Rr(exchange) = &scenario(text, &[]).populations[0].workload.protocol else {
            panic!("not rr");
        };
        assert_eq!(exchange.request_size, Sizes(vec![(2000, 9), (1000, 1)]));
    }
}

#[test]
fn a_path_is_relative_to_where_it_was_written() {
    let text = CLEAN.replace("/s", "s");
    let socket = |sets| scenario(&text, sets).devices[0].kind.to_string();
    assert_eq!(socket(&[]), "memif:lab/s");
    assert_eq!(socket(&["device.dev=memif:s"]), "memif:s");
    let message = refusal(format!("{CLEAN}[workload]\nfile = 'f'"), &[]);
    assert!(message.contains("cannot read lab/f"), "{message}");
}

#[test]
fn a_dotted_key_of_any_length_is_refused() {
    let dotted = format!("device.impair=loss{}=1", ".a".repeat(100_000));
    assert!(refusal(CLEAN, &[&dotted]).contains("one value"));
}

#[test]
fn no_key_of_a_file_or_of_set_can_put_a_line_break_or_a_nul_into_a_message() {
    for (setting, cause) in [
        (r#"method = "GET@X""#, "is not a method"),
        (r#"path = "/a@b""#, "a control character"),
        (r#"path = "http://a@b/""#, "a control character"),
        (r#"headers = "Host: a@b""#, "a control character"),
        (r#"headers = ["A@B: c"]"#, "is not a header's name"),
        (r#"headers = { A = "b@c" }"#, "a control character"),
        (r#"headers = { "A@" = "b" }"#, "is not a header's name"),
        (r#"response_headers = ["A: b@c"]"#, "a control character"),
        (r#"response_headers = { "@A" = "b" }"#, "is not a header's"),
    ] {
        for escape in [r"\r", r"\n", r"\u0000", r"\u0085"] {
            let setting = format!("workload.{}", setting.replace('@', escape));
            let text = CLEAN.replace("seed = 7", &setting);
            for message in [refusal(text, &[]), refusal(CLEAN, &[&setting])] {
                assert!(message.contains(cause), "{setting}: {message}");
            }
        }
    }
}

#[test]
fn the_published_schema_is_the_documents() {
    freshet_base::testing::assert_published("scenario.schema.json", &Document::schema());
}

#[test]
fn the_manual_has_every_key() {
    let manual = include_str!("../../../../docs/scenarios.md");
    let tables = [
        &["shard", "start_at", "gather"],
        Device::KEYS,
        Impair::KEYS,
        Population::KEYS,
        Tunnel::KEYS,
        Workload::KEYS,
        Tcp::KEYS,
        Tls::KEYS,
        Load::KEYS,
        Phases::KEYS,
        Thresholds::KEYS,
        RequestThresholds::KEYS,
        Search::KEYS,
    ];
    for key in tables.concat() {
        assert!(manual.contains(&format!("`{key}")), "{key}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_file_is_read_or_refused_with_its_name(
        damage in prop::collection::vec((0..TWO_SIDES.len(), any::<u8>()), 1..4),
    ) {
        let mut bytes = TWO_SIDES.as_bytes().to_vec();
        for (offset, byte) in damage {
            bytes[offset] = byte;
        }
        if let Err(error) = resolve(&bytes, &[], Options::default()) {
            prop_assert!(error.to_string().starts_with("lab/s.toml:"), "{error}");
        }
    }
}
