//! Shards are disjoint, and together they are the whole.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use freshet_base::error::Result;
use freshet_base::testing::seeded;
use freshet_wire::Address;
use proptest::prelude::*;

use crate::{Document, Experiment, Load, Options, experiment_from_args};

const CLIENT: &str = "client --dev null --to 198.19.0.1:80 --local";
const TWO_PORTS: &str = r#"
    device = [{ name = "a", dev = "af_packet:a" }, { name = "b", dev = "af_packet:b" }]
    [[population]]
    device = "a"
    local = "198.18.0.1-198.18.0.4"
    to = "198.19.0.3-198.19.0.6,198.19.9.9:80"
    [[population]]
    device = "b"
    listen = "198.19.0.1-198.19.0.6:80"
"#;

fn from_flags(line: &str) -> Result<Experiment> {
    experiment_from_args(line.split_whitespace())
}

fn from_file(tables: &str, shard: &str) -> Result<Experiment> {
    let text = format!("format = 1\nshard = '{shard}'\n{tables}");
    Document::parse(Path::new("s.toml"), text.as_bytes())?.resolve(Options::default())
}

/// A client population for each set of last octets. Their targets differ, so their sources may not.
fn populations(sets: &[BTreeSet<u8>]) -> String {
    let table = |(index, set): (usize, &BTreeSet<u8>)| {
        let local: Vec<_> = set.iter().map(|last| format!("198.18.0.{last}")).collect();
        let (local, port) = (local.join(","), index + 1);
        format!("[[population]]\nlocal = '{local}'\nto = '198.19.0.1:{port}'\n")
    };
    let tables: String = sets.iter().enumerate().map(table).collect();
    format!("device.dev = 'null'\n{tables}")
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn every_address_has_exactly_one_shard_even_where_populations_overlap(
        sets in prop::collection::vec(prop::collection::btree_set(1..48u8, 1..40), 1..5),
        count in 1..7u32,
    ) {
        let tables = populations(&sets);
        let shards: Vec<_> =
            (1..=count).map(|index| from_file(&tables, &format!("{index}/{count}"))).collect();
        if let Some(refusal) = shards.iter().find(|shard| shard.is_err()) {
            prop_assert!(shards.iter().all(|shard| shard == refusal));
            // With `count` addresses that no other population has, there is always enough.
            let alone = |set: &BTreeSet<u8>| {
                let holders = |it: &u8| sets.iter().filter(|set| set.contains(it)).count();
                set.iter().filter(|it| holders(it) == 1).count()
            };
            prop_assert!(sets.iter().any(|set| alone(set) < count as usize));
            return Ok(());
        }
        let mut owners = BTreeMap::new();
        let mut found = vec![Vec::new(); sets.len()];
        for (shard, experiment) in shards.iter().flatten().enumerate() {
            for (found, population) in found.iter_mut().zip(&experiment.scenario.populations) {
                for address in population.local.addresses.iter() {
                    prop_assert_eq!(*owners.entry(address).or_insert(shard), shard);
                    found.push(address);
                }
            }
        }
        for (mut found, set) in found.into_iter().zip(&sets) {
            found.sort();
            let whole = set.iter().map(|&last| Address::v4(0xc612_0000 | u32::from(last)));
            prop_assert_eq!(found, whole.collect::<Vec<_>>());
        }
    }

    #[test]
    fn the_load_and_the_least_rates_add_up_to_the_whole(
        count in 1..9u64,
        [connections, total, bandwidth] in prop::array::uniform3(8..100_000u64),
        rate in prop::option::of(1..1_000_000u32),
        is_paced: bool,
    ) {
        let mut flags = format!("--connections {connections} --total {total}");
        flags.extend(rate.map(|rate| format!(" --rate {rate}")));
        flags.extend(is_paced.then(|| format!(" --bandwidth {bandwidth}")));
        let limits = "--threshold max_failed=1%,min_goodput=1G";
        let shard = |index| {
            let line = format!("{CLIENT} 198.18.0.0/24 {flags} {limits} --shard {index}/{count}");
            from_flags(&line).unwrap()
        };
        let shards: Vec<_> = (1..=count).map(shard).collect();
        let check = |part: fn(&Load) -> Option<u64>, whole: Option<u64>| {
            let parts = || shards.iter().map(|it| part(&it.scenario.load));
            assert_eq!(parts().sum::<Option<u64>>(), whole);
            let spread = parts().flatten().max().zip(parts().flatten().min());
            assert!(spread.is_none_or(|(most, least)| most - least <= 1));
        };
        check(|load| load.connections, Some(connections));
        check(|load| load.total, Some(total));
        check(|load| load.bandwidth, is_paced.then_some(bandwidth));
        let rates: f64 = shards.iter().filter_map(|it| it.scenario.load.rate).sum();
        prop_assert!((rates - f64::from(rate.unwrap_or(0))).abs() < 1e-6);
        let floors: f64 = shards.iter().map(|it| it.thresholds[1].limit).sum();
        prop_assert!((floors - 1e9).abs() < 1e-3);
        prop_assert!(shards.iter().all(|it| it.thresholds[0].limit == 0.01));
    }
}

#[test]
fn a_shard_has_a_contiguous_part_of_a_block_of_any_size() {
    for (local, shard, part) in [
        ("198.18.0.1-198.18.0.10", "1/3", "198.18.0.1-198.18.0.4"),
        ("198.18.0.1-198.18.0.10", "3/3", "198.18.0.8-198.18.0.10"),
        ("198.18.0.1,198.18.0.7", "2/2", "198.18.0.7"),
        (
            "2001:2::/49 --to [2001:2:0:ffff::1]:80",
            "2/2",
            "2001:2:0:4000::-2001:2:0:7fff:ffff:ffff:ffff:ffff",
        ),
    ] {
        let experiment = from_flags(&format!("{CLIENT} {local} --shard {shard}")).unwrap();
        let addresses = &experiment.scenario.populations[0].local.addresses;
        assert_eq!(addresses.to_string(), part);
    }
}

#[test]
fn a_shard_with_more_connections_has_more_of_a_least_rate() {
    let flags = "198.18.0.0/24 --connections 3 --threshold min_goodput=900M --shard";
    let floor = |shard| {
        from_flags(&format!("{CLIENT} {flags} {shard}"))
            .unwrap()
            .thresholds[0]
            .limit
    };
    assert_eq!([floor("1/2"), floor("2/2")], [600e6, 300e6]);
}

#[test]
fn by_default_each_shard_keeps_one_connection() {
    let line = format!("{CLIENT} 198.18.0.0/24 --bytes 1k --shard 3/3");
    let load = from_flags(&line).unwrap().scenario.load;
    assert_eq!((load.connections, load.total), (Some(1), Some(1)));
}

#[test]
fn clients_keep_to_the_servers_of_their_own_shard_and_to_outside_targets() {
    let sides = |shard| {
        let populations = from_file(TWO_PORTS, shard).unwrap().scenario.populations;
        let targets = &populations[0].remote.as_ref().unwrap().addresses;
        [targets, &populations[1].local.addresses].map(ToString::to_string)
    };
    let first = [
        "198.19.0.3-198.19.0.4,198.19.9.9",
        "198.19.0.1,198.19.0.3-198.19.0.4",
    ];
    let second = [
        "198.19.0.5-198.19.0.6,198.19.9.9",
        "198.19.0.2,198.19.0.5-198.19.0.6",
    ];
    assert_eq!([sides("1/2"), sides("2/2")], [first, second]);
}

#[test]
fn a_loopback_picks_a_source_for_each_shard_and_keeps_its_server() {
    let populations = from_flags("sim --shard 3/3").unwrap().scenario.populations;
    let own = populations.iter().map(|it| it.local.addresses.to_string());
    assert_eq!(own.collect::<Vec<_>>(), ["198.18.0.3", "198.19.0.1"]);
}

#[test]
fn what_cannot_be_split_is_refused_for_every_shard() {
    let server = "server --dev null --listen 198.19.0.1:80-89";
    for (line, words) in [
        (
            format!("{CLIENT} 198.18.0.1-198.18.0.2"),
            "--local: 3 shards need at least 3 addresses",
        ),
        (
            server.into(),
            "--listen: 3 shards need at least 3 addresses",
        ),
        (
            format!("{CLIENT} 198.18.0.0/24 --connections 2"),
            "--connections: 2 is the load of all shards",
        ),
        (
            format!("{CLIENT} 198.18.0.0/24 --total 2"),
            "--total: 2 is the load of all shards",
        ),
    ] {
        for shard in ["1/3", "3/3"] {
            let message = from_flags(&format!("{line} --shard {shard}")).unwrap_err();
            assert!(message.to_string().starts_with(words), "{message}");
        }
    }
}

#[test]
fn a_file_may_give_its_start_as_a_toml_date_or_a_number() {
    let start = |value| {
        let tables = format!("start_at = {value}\n{TWO_PORTS}");
        from_file(&tables, "1/1")
            .unwrap()
            .scenario
            .start_at
            .unwrap()
    };
    assert_eq!(start("1996-12-19T16:39:57-08:00"), start("851042397"));
    assert_eq!(start("1985-04-12T23:20:50.52Z"), start("482196050.52"));
}
