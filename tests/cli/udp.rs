//! What is reported of UDP, and how it is judged.

use crate::folder::Folder;
use crate::{assert_has, result, run};

const STREAM: &str = "sim --seed 1 --udp --bandwidth 10M --duration 2s";
const LOSSY: &str = "--impair loss=2%,reorder=1%,delay=5ms,jitter=1ms";
const NOWHERE: &str = "client --dev null --local 198.18.0.1 --to 198.19.0.1:80 --udp";
const ONE_WAY: &str = "[workload]\ntransport = 'udp'\n\
    steps = [{ repeat = 'forever', steps = [{ client = { size = 500 } }] }]";
/// A link of 10 Mbit/s carries 9.72 Mbit/s of payload in full datagrams.
const NARROW: &str = "config/loopback.toml --set workload= --set workload.transport=udp \
    --set thresholds= --set load= --set load.connections=1 --set phases={ramp_up=0,duration='2s'} \
    --set device.impair=rate=10M,delay=1ms \
    --set search={vary='bandwidth',min='8M',max='16M',precision='10%'}";

#[track_caller]
fn assert_lacks(text: &str, unwanted: &[&str]) {
    for word in unwanted {
        assert!(!text.contains(word), "`{word}` in:\n{text:.4000}");
    }
}

#[test]
fn every_output_has_a_streams_losses_and_nothing_of_tcp() {
    let folder = Folder::new();
    let files = "--json run --html page --csv table";
    let text = folder.run(&format!("{STREAM} {LOSSY} {files}"), 0).stdout;
    let result = folder.json("run");
    let lost = result["totals"]["datagrams_lost"].as_u64().unwrap();
    assert!((20..50).contains(&lost), "{lost}");
    assert_eq!(result["udp"]["lost_share"], lost as f64 / 1699.0);
    assert_eq!(result["verdict"]["limit"], "impairment");
    assert!(result["series"][0]["client"]["latency_us"]["jitter"]["p50"].as_u64() > Some(50));
    assert!(result.get("tcp").is_none());

    let page = folder.read("page");
    for shown in [&text, &page] {
        assert_has(shown, &format!("1,699 sent, 0 received, {lost} lost"));
        assert_has(shown, "The bandwidth was sent, but not all of it arrived");
        assert_has(shown, "--impair was the limit: it lost");
        assert_lacks(shown, &["retransmitted", "retx", "resent", "modern"]);
    }
    assert_has(&text, "sent recvd lost loss reord dup jitter");
    assert_has(&page, "Datagrams lost so far");
    assert_has(&page, "Latency over time: jitter");

    let table = folder.table("table");
    let total = table.iter().find(|it| it["record"] == "total").unwrap();
    assert_eq!(total["datagrams_lost"], lost.to_string());
    let jitter = &result["latency_us"]["jitter"]["p99"];
    assert_eq!(total["jitter_p99_us"], jitter.to_string());
    assert_eq!(
        total["datagrams_lost_share"].parse(),
        Ok(lost as f64 / 1699.0)
    );
}

#[test]
fn a_run_of_tcp_says_nothing_of_datagrams() {
    let folder = Folder::new();
    let args = "sim --bandwidth 1M --duration 1s --html page --csv table";
    let text = folder.run(args, 0).stdout;
    for shown in [text, folder.read("page"), folder.read("table")] {
        assert_lacks(&shown, &["atagram", "jitter", "UDP"]);
    }
}

#[test]
fn a_slow_stream_reaches_its_bandwidth_although_its_reports_lag() {
    for ramp in ["0s", "1s"] {
        let slow = "sim --udp --bandwidth 500k --duration 2s --impair delay=20ms";
        let result = result(&format!("{slow} --ramp-up {ramp}"), 0);
        assert_eq!(result["verdict"]["reached"], true, "{}", result["verdict"]);
    }
}

#[test]
fn loss_and_jitter_have_thresholds() {
    let bounded = |limits, status| run(&format!("{STREAM} {LOSSY} --threshold {limits}"), status);
    bounded("max_lost=4%,max_latency.jitter.p99=2ms", 0);
    let text = bounded("max_lost=1%,max_latency.jitter.p99=10us", 1).stdout;
    assert_has(&text, "FAIL max_lost is 1%, measured");
    assert_has(&text, "FAIL max_latency.jitter.p99 is 10 us, measured");
}

#[test]
fn a_threshold_that_cannot_apply_is_refused() {
    let server = "server --dev null --listen 198.19.0.1:80 --udp --workload rr";
    let rr = "sim --udp --workload rr";
    for (line, limit, words) in [
        ("sim", "max_lost=1%", "counts lost datagrams"),
        (server, "max_lost=1%", "counts lost datagrams"),
        (server, "max_resets=1%", "resets a UDP server"),
        ("sim", "max_latency.jitter.p99=1ms", "over UDP has jitter"),
        (rr, "max_latency.jitter.p99=1ms", "over UDP has jitter"),
        (rr, "max_latency.rtt.p99=1ms", "time round trips"),
        (rr, "max_latency.connect.p99=1ms", "UDP has no handshake"),
        (rr, "max_retransmits=1%", "only TCP"),
        (
            "sim --udp",
            "max_failed_transactions=1%",
            "have transactions",
        ),
    ] {
        let args = format!("{line} --duration 10ms --threshold {limit}");
        assert_has(&run(&args, 2).stderr, words);
    }
}

#[test]
fn time_outs_under_impairment_are_put_down_to_it() {
    let args = "sim --seed 1 --udp --workload rr --rate 200 --requests 1 --duration 3s";
    let verdict = &result(&format!("{args} --impair loss=1%"), 0)["verdict"];
    assert_eq!(verdict["reached"], false);
    assert_eq!(verdict["limit"], "impairment");
}

#[test]
fn what_nothing_confirms_is_judged_by_what_was_sent() {
    let folder = Folder::new();
    folder.write("script", ONE_WAY);
    let one_way = "sim --script script --bandwidth 1M --duration 2s";
    let text = folder.run(&format!("{one_way} --json run"), 0).stdout;
    assert_has(&text, "goodput unknown, 1 Mbit/s sent in datagrams");
    assert_has(&text, "The load was reached");
    assert_has(&text, "what arrived is unknown");
    assert_eq!(folder.json("run")["sustain"]["goodput_bps"], 0.0);

    let limits = "--threshold max_lost=50%,min_goodput=1k,bandwidth_tolerance=1%";
    let text = folder.run(&format!("{one_way} {limits}"), 1).stdout;
    assert_has(&text, "datagrams sent, none is accounted for");
    assert_has(&text, "no sample: nothing confirmed delivery");
    assert_has(&text, "pass bandwidth_tolerance");
}

#[test]
fn a_null_device_passes_a_stream_and_fails_requests() {
    let text = run(&format!("{NOWHERE} --bandwidth 1M --duration 200ms"), 0).stdout;
    assert_has(&text, "what arrived is unknown");
    assert_lacks(&text, &["bit/s goodput", "bytes each"]);
    let args = format!("{NOWHERE} --workload rr --duration 200ms --timeout 50ms");
    let text = run(&args, 1).stdout;
    assert_has(&text, "FAIL no transaction was completed");
    assert_lacks(&text, &["Handshakes", "judged by what was sent"]);
}

#[test]
fn a_stream_fails_if_its_own_server_received_nothing() {
    let text = run(&format!("{STREAM} --impair loss=100%"), 1).stdout;
    assert_has(&text, "FAIL no payload was delivered");
    assert_has(&text, "--impair was the limit: it lost");
    assert_lacks(&text, &["judged by what was sent"]);
}

#[test]
fn a_search_finds_the_highest_rate_without_loss_unless_it_is_given_a_share() {
    let plan = run(&format!("check {NARROW}"), 0).stdout;
    assert_has(&plan, "UDP, in datagrams of 1,472 B");
    assert_has(&plan, "with no datagram lost");
    assert_lacks(&plan, &["TCP"]);
    let folder = Folder::new();
    for (criterion, range) in [
        ("", 9e6..10.5e6),
        ("--set thresholds.max_lost=25%", 12e6..14e6),
    ] {
        let args = format!("search {NARROW} --sim --seed 1 {criterion} --json found");
        let text = folder.run(&args, 0).stdout;
        assert_has(&text, "freshet's own impairment set this limit");
        let best = folder.json("found")["search"]["best"].as_f64().unwrap();
        assert!(range.contains(&best), "{text}");
    }
}

#[test]
fn results_are_merged_and_compared_with_their_losses() {
    let folder = Folder::new();
    let lossy = folder.save(
        "lossy",
        &format!("{STREAM} {LOSSY} --threshold max_lost=4%"),
    );
    folder.save("clean", STREAM);
    folder.save("tcp", "sim --bandwidth 10M --duration 2s");
    let lost = lossy["totals"]["datagrams_lost"].as_f64().unwrap();

    let merged = folder.save("merged", "report lossy clean tcp");
    assert_eq!(merged["udp"]["lost_share"], lost / 3398.0);
    assert_eq!(merged["thresholds"][0]["measured"], lost / 3398.0);
    assert_eq!(merged["tcp"]["preset"], "modern");
    let goodput = merged["sustain"]["goodput_bps"].as_f64().unwrap();
    assert!((29.6e6..29.9e6).contains(&goodput), "{goodput}");

    let text = folder.run("report --compare clean lossy", 0).stdout;
    assert_has(&text, "udp.lost_share 0%");
    assert_has(&text, "totals.datagram_bytes_sent 2.5 MB 2.5 MB");
    assert_has(&text, "latency_us.jitter.p99");
}

#[test]
fn names_have_exact_counts_and_a_server_has_no_latency_columns() {
    let folder = Folder::new();
    let steps = "[{ client = 'a', name = 'ask' }, { server = 'b' }]";
    folder.write(
        "script",
        format!("[workload]\ntransport = 'udp'\nsteps = {steps}"),
    );
    let text = folder
        .run("sim --script script --total 2751 --connections 9", 0)
        .stdout;
    assert_has(&text, "completed per second p50 p99 max ask 2,751");
    assert_has(&text, "completed per second ask 2,751");
}
