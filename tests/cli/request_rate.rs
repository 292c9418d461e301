//! What the user is told of `--request-rate`.

use serde_json::json;

use crate::folder::Folder;
use crate::{assert_has, result, run};

const RR: &str = "sim --seed 1 --workload rr";

#[test]
fn a_rate_that_is_kept_is_reached_and_shown_everywhere() {
    let folder = Folder::new();
    let flags = "--request-rate 500 --duration 2s --threshold request_rate_tolerance=0.5%";
    let ended = folder.run(&format!("{RR} {flags} --json r --html page --csv table"), 0);
    assert_has(
        &ended.stdout,
        "The load was reached: 64 connections and 500 requests/s",
    );
    assert_has(
        &ended.stdout,
        "scheduled 1,000 requests, 0 of them never sent",
    );
    let result = folder.json("r");
    assert_eq!(result["load"]["request_rate"]["achieved"], 500.0);
    assert_eq!(result["transactions_scheduled"], 1000);
    assert_eq!(
        result["series"][1]["client"]["asked"]["request_rate"],
        500.0
    );
    assert_eq!(folder.table("table")[0]["asked_request_rate"], "500");
    assert_has(&folder.read("page"), "1,000 requests, 0 of them never sent");
    assert_eq!(
        folder.save("again", "run r --sim")["totals"],
        result["totals"]
    );
}

#[test]
fn too_few_connections_for_the_rate_are_named() {
    // Each of two carries 50 per second.
    let flags = "--request-rate 400 --connections 2 --impair delay=10ms --duration 5s";
    let result = result(
        &format!("{RR} {flags} --threshold request_rate_tolerance=1%"),
        1,
    );
    let (verdict, load) = (&result["verdict"], &result["load"]["request_rate"]);
    assert_eq!(
        [&verdict["reached"], &verdict["limit"]],
        [&json!(false), &json!("connection_cap")]
    );
    assert_has(verdict["text"].as_str().unwrap(), "no connection was free");
    assert!(
        (load["shortfall"].as_f64().unwrap() - 0.75).abs() < 0.01,
        "{load}"
    );
}

#[test]
fn requests_that_pile_up_at_the_peer_are_not_reached_though_all_were_sent() {
    // The link carries about 120 responses a second, and queues the rest.
    let flags = "--response-size 1k --connections 500 --duration 4s --ramp-down 10s --tcp rfc6298 \
                 --set tcp.min_rto=10s --set tcp.initial_rto=10s --impair rate=1M,queue=1000";
    let piled = result(&format!("{RR} {flags} --request-rate 200"), 0);
    assert_eq!(
        [
            &piled["transactions_unsent"],
            &piled["totals"]["transactions"]
        ],
        [0, 800]
    );
    assert_eq!(piled["load"]["request_rate"]["reached"], false);
    assert_eq!(piled["verdict"]["limit"], "impairment");

    let slow = "--request-rate 200 --connections 500 --impair delay=200ms,jitter=190ms";
    assert_eq!(
        result(&format!("{RR} {slow}"), 0)["verdict"]["reached"],
        true
    );
}

#[test]
fn a_search_finds_the_highest_request_rate() {
    // Ten connections, with a round trip of just over 10 ms.
    let search = "search config/loopback.toml --sim --seed 1 --set workload= --set thresholds= \
        --set workload.kind=rr --set load= --set load.connections=10 --set device.impair=delay=5ms \
        --set phases={ramp_up=0,duration='3s'} \
        --set search={vary='request_rate',min=200,max=4000,precision='2%'}";
    let best = result(search, 0)["search"]["best"].as_u64().unwrap();
    assert!((960..=1000).contains(&best), "{best}");
}

#[test]
fn what_cannot_have_a_request_rate_is_refused() {
    for (args, cause) in [
        (
            "sim --request-rate 10",
            "--request-rate has no effect: this workload makes no requests",
        ),
        (
            "sim --workload rr --request-rate 0",
            "--request-rate: 0.0 is too small",
        ),
        (
            "sim --workload rr --request-rate 10 --bandwidth 1M",
            "would both set the pace",
        ),
        (
            "sim --threshold request_rate_tolerance=1%",
            "no request rate is set",
        ),
        (
            "server --dev null --listen 198.18.0.1:80 --request-rate 10",
            "only a client sets",
        ),
        (
            "sim --connections 10 --max-connections 5",
            "at least the 10",
        ),
    ] {
        assert_has(&run(args, 2).stderr, cause);
    }
}
