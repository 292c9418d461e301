//! Input beyond the limits that the manual states, and input that is costly within them.
//!
//! Each command has a cap on its memory and on its CPU time.

use std::fs::File;
use std::process::Command;

use serde_json::Value;

use crate::folder::Folder;
use crate::{Ended, assert_has};

const CLIENT: &str = "format = 1\ndevice.dev = 'null'\n";

/// Runs a line of shell in which `freshet` has 512 MiB of address space, or `CAP` MiB.
#[track_caller]
fn capped(folder: &Folder, line: &str, status: i32) -> Ended {
    let script = format!(
        "freshet() {{ prlimit --as=$((${{CAP:-512}} << 20)) --cpu=30 \"$0\" \"$@\"; }}; {line}"
    );
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_freshet")]);
    Ended::from(shell.current_dir(folder.path("")).output().unwrap()).with_status(status)
}

#[track_caller]
fn assert_refused(folder: &Folder, line: &str, cause: &str) {
    let error = capped(folder, line, 2).stderr;
    assert!(error.len() < 1000, "{error:.2000}");
    assert_has(&error, cause);
}

fn joined(count: u32, item: impl Fn(u32) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(",")
}

/// Addresses in 10.0.0.0/8 of which no two are neighbours.
fn scattered(first: u32, count: u32) -> String {
    let address = |n| std::net::Ipv4Addr::from(0x0a00_0001 + 2 * (first + n));
    joined(count, |n| address(n).to_string())
}

/// A scenario whose populations each have these `keys` and a target of their own.
fn clients(count: u32, keys: impl Fn(u32) -> String) -> String {
    let population = |n| format!("{{ to = '198.19.0.1:{}', {} }}", n + 1, keys(n));
    format!("{CLIENT}population = [{}]", joined(count, population))
}

fn sparse(folder: &Folder, name: &str, size: u64) {
    let file = File::options()
        .append(true)
        .create(true)
        .open(folder.path(name));
    file.unwrap().set_len(size).unwrap();
}

#[test]
fn a_file_that_never_ends_is_refused() {
    let folder = Folder::new();
    folder.write("huge", "{");
    sparse(&folder, "huge", 1 << 40);
    for (line, cause) in [
        ("freshet check /dev/zero", "at most 1 MiB"),
        ("yes '# more' | freshet check /dev/stdin", "at most 1 MiB"),
        ("freshet report /dev/zero", "not a result"),
        ("freshet check huge", "the most is 512 MiB"),
        ("freshet report huge", "the most is 512 MiB"),
        ("yes '{' | freshet check /dev/stdin", "out of memory"),
        ("yes '{' | freshet report -", "out of memory"),
        ("freshet sim --file /dev/zero", "must be a regular file"),
        ("yes | freshet sim --file /dev/stdin", "a regular file"),
        ("freshet sim --file huge", "at most 1 GiB"),
    ] {
        assert_refused(&folder, line, cause);
    }
}

#[test]
fn a_scenario_beyond_a_limit_is_refused_with_that_limit() {
    let folder = Folder::new();
    let one = |keys: &str| clients(1, |_| format!("local = '198.18.0.1', {keys}"));
    let (long, dots) = ("é".repeat(64), "a.".repeat(70));
    let zeros = joined(50_000, |_| "0".into());
    let files = |n| format!("local = '198.18.0.1', workload.file = 'file-{n}'");
    (0..5).for_each(|n| sparse(&folder, &format!("file-{n}"), 1 << 30));
    for (text, cause) in [
        (format!("a = {}", "[".repeat(100_000)), "not valid TOML"),
        (format!("{}a = 1", "a.".repeat(100_000)), "not valid TOML"),
        // TOML's parser bounds each kind of nesting, and not their product.
        (
            format!(
                "a = {}1{}",
                format!("{{{dots}a=").repeat(70),
                "}".repeat(70)
            ),
            "nest 32 deep at most",
        ),
        (
            format!(
                "format = 1\n{} = [{zeros}]",
                vec![format!("'{long}'"); 15].join(".")
            ),
            "unknown key",
        ),
        ("=\n".repeat(20_000), "not valid TOML"),
        (clients(256, |_| "weight = 1".into()), "at most 255"),
        (
            format!("format = 1\n{}", "[[device]]\n".repeat(33)),
            "at most 32",
        ),
        (format!("{CLIENT}device.cores = '0-128'"), "128 workers"),
        (format!("{CLIENT}shard = '1/4097'"), "4096"),
        (
            format!("{CLIENT}load.connections = 1_000_000_001"),
            "the most is 1000000000",
        ),
        (
            clients(1, |_| format!("local = '{}'", scattered(0, 4097))),
            "at most 4096 items",
        ),
        (
            "format = 1\ndevice.dev = 'tap:t'\n\
             population = { local = '2001:2::1', to = '[fc00::/7]:1-65535' }"
                .into(),
            "at most 16384 addresses",
        ),
        (
            one(&format!("workload.request_size = [{zeros}]")),
            "1 to 32 sizes",
        ),
        (
            one(&format!(
                "workload.headers = [{}]",
                joined(4000, |_| "'a:b'".into())
            )),
            "at most 16384 bytes",
        ),
        (
            one(&format!(
                "workload = {{ kind = 'http', method = '{}' }}",
                "A".repeat(16_384)
            )),
            "workload.method: method, path and headers",
        ),
        (one(&format!("name = '{long}x'")), "1 to 64 characters"),
        (clients(5, files), "at most 4 GiB together"),
        (clients(1, files), "file-0: out of memory"),
    ] {
        folder.write("scenario", text);
        assert_refused(&folder, "freshet check scenario", cause);
    }
}

#[test]
fn a_script_that_would_swell_in_memory_is_refused() {
    let folder = Folder::new();
    sparse(&folder, "short", 32 << 10);
    sparse(&folder, "long", 1 << 20);
    for (line, cause) in [
        ("{ client = { file = 'long' } }", "not enough memory"),
        (
            "{ server = '', until = 'x', expect = { file = 'short' } }",
            "at most 64 MiB",
        ),
    ] {
        folder.write(
            "script",
            format!("steps = [{}]", joined(5000, |_| line.into())),
        );
        assert_refused(&folder, "freshet sim --script script", cause);
    }
}

#[test]
fn a_data_file_that_would_swell_in_memory_is_refused() {
    let folder = Folder::new();
    folder.write(
        "script",
        "data = 'rows'\nsteps = [{ client = '${data.a}' }]",
    );
    let wide = format!("a{}\n", ",".repeat(255));
    for (text, size, cause) in [
        (",".repeat(3 << 20), None, "rows:1: this row is over 1 MiB"),
        (
            format!("a\n1{}2", "\n".repeat(3 << 20)),
            None,
            "1 MiB of empty lines",
        ),
        // Each row stands for a value in every column.
        (wide + &"1\n".repeat(600_000), None, "not enough memory"),
        ("a\n".into(), Some(250 << 20), "not enough memory"),
        ("a\n".into(), Some(257 << 20), "at most 256 MiB"),
    ] {
        folder.write("rows", text);
        size.inspect(|&size| sparse(&folder, "rows", size));
        assert_refused(&folder, "CAP=400 freshet sim --script script", cause);
    }
}

#[test]
fn identifiers_cost_their_ranges_and_not_their_number() {
    let folder = Folder::new();
    let line = "freshet sim --total 9 --bytes 1 --local 10.0.0.0/8 --tunnel";
    capped(&folder, &format!("{line} kind=gtpu,id=1-0xffffffff"), 0);
    capped(
        &folder,
        &format!("{line} kind=vxlan,id=1-16384 --macs per_address"),
        0,
    );
    assert_refused(
        &folder,
        &format!("{line} kind=vxlan,id=0-16777215"),
        "at most 16384 VXLAN",
    );
}

#[test]
fn populations_that_name_one_file_share_one_copy() {
    let folder = Folder::new();
    sparse(&folder, "file", 16 << 20);
    let keys = |n| {
        let path = "./".repeat(n as usize) + "file";
        format!("local = '198.18.0.1', workload.file = '{path}'")
    };
    folder.write("scenario", clients(255, keys));
    let plan = capped(&folder, "freshet check scenario", 0).stdout;
    assert_has(&plan, "255 connections open");
}

#[test]
fn addresses_cost_their_ranges_and_not_their_number() {
    let folder = Folder::new();
    let vast = "freshet sim --local fc00::/7 --to [2001:2::1]:1-65535 --total 9 --bytes 1";
    capped(&folder, vast, 0);

    // Blocks that each hold every address of a long list.
    let overlapping = |lists: u32| {
        let keys = |n| match n < lists {
            true => format!("local = '{}'", scattered(4096 * n, 4096)),
            false => "local = '10.0.0.0/8'".into(),
        };
        folder.write("scenario", clients(100, keys));
    };
    let line = "freshet check scenario --shard 4096/4096";
    overlapping(1);
    assert_has(&capped(&folder, line, 0).stdout, "of shard 4096/4096 alone");
    overlapping(2);
    assert_refused(&folder, line, "more than 1048576 ranges");
}

#[test]
fn a_result_that_would_swell_in_memory_is_refused_before_it_is_parsed() {
    let folder = Folder::new();
    let zeros = "0,".repeat(3_000_000);
    for (command, content, cause) in [
        ("report", format!("\"a\": [{zeros}0]"), "not enough memory"),
        (
            "check",
            format!("\"\\u0073cenario\": [{zeros}0]"),
            "262,144 values",
        ),
        ("report", "\"a\": {".repeat(100_000), "more than 32 deep"),
        ("check", "\"a\": [".repeat(100_000), "more than 32 deep"),
        ("check", format!("\"{zeros}\": 0"), "a key of over 1024"),
    ] {
        folder.write(
            "bad",
            format!("{{\"format\": 1, \"totals\": 0, {content}}}"),
        );
        assert_refused(&folder, &format!("freshet {command} bad"), cause);
    }
}

#[test]
fn a_long_key_in_a_result_is_not_repeated_for_each_key_below_it() {
    let folder = Folder::new();
    for name in ["a", "b"] {
        let mut result = folder.save(name, "sim --bytes 1k");
        let table: Value = (0..2000).map(|n| (n.to_string(), n)).collect();
        result["scenario"][name.repeat(300_000)] = table;
        folder.write(name, result);
    }
    let differences = capped(&folder, "freshet report --compare a b", 0).stdout;
    assert_eq!(differences.matches("not set").count(), 4000);
}

#[test]
fn the_histograms_of_many_populations_count_towards_the_memory_that_a_run_needs() {
    let folder = Folder::new();
    folder.write("scenario", clients(255, |_| "local = '198.18.0.1'".into()));
    let error = capped(&folder, "freshet run scenario", 3).stderr;
    let needed = error.split_once("the run needs ").expect(&error).1;
    let mebibytes: u64 = needed.split(' ').next().unwrap().parse().unwrap();
    // Three digits take 1,024 counts for each doubling, and its five histograms span 131.
    assert!(mebibytes > (255 * 131 * 1024 * 8) >> 20, "{error}");
}
