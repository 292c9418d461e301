//! `--shard` and `--start-at`, where no device is needed.

use crate::{assert_has, result, run};

fn opened(flags: &str) -> u64 {
    let result = result(&format!("sim --bytes 1 {flags}"), 0);
    result["totals"]["connections_opened"].as_u64().unwrap()
}

#[test]
fn shards_together_open_exactly_what_one_machine_would() {
    for (flags, whole) in [
        ("--rate 10 --duration 1s", 10),
        ("--rate 1001 --duration 1s --cores 0-1", 1001),
        ("--connections 7 --total 100", 100),
    ] {
        let parts = (1..=3).map(|index| opened(&format!("{flags} --shard {index}/3")));
        assert_eq!(parts.sum::<u64>(), whole, "{flags}");
    }
}

#[test]
fn check_shows_one_shards_addresses_and_load_and_the_start() {
    let sets = "--set population.local=198.18.0.10-198.18.0.19 --set load.rate=1k";
    let flags = "--shard 2/2 --start-at 1996-12-19T16:39:57-08:00";
    let ended = run(&format!("check config/http-client.toml {sets} {flags}"), 0);
    for words in [
        "198.18.0.15-198.18.0.19",
        "500 connections",
        "shard 2/2",
        "starts at 1996-12-20T00:39:57Z",
    ] {
        assert_has(&ended.stdout, words);
    }
    assert_has(
        &ended.stderr,
        "note: the start time 1996-12-20T00:39:57Z has passed",
    );
}

#[test]
fn what_cannot_line_up_is_refused_before_any_device_is_opened() {
    let search = "search config/rfc9411-connection-rate.toml --sim";
    for (args, cause) in [
        ("loopback --start-at 30", "1970-01-01T00:00:30Z has passed"),
        ("loopback --start-at 9000-01-01T00:00:00Z", "a year away"),
        ("sim --start-at 30", "--start-at has no effect"),
        ("sim --shard 0/2", "--shard: there is no shard `0/2`"),
        (
            &format!("{search} --shard 1/2"),
            "a search cannot have a shard",
        ),
        (
            "sim --local 198.18.0.1-198.18.0.2 --connections 200k --shard 2/2",
            "in shard 2/2",
        ),
    ] {
        assert_has(&run(args, 2).stderr, cause);
    }
}
