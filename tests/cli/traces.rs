//! `--trace`.

use serde_json::{Value, json};

use crate::{assert_has, run_with_lines};

fn events(trace: &Value) -> &[Value] {
    trace["events"].as_array().unwrap()
}

fn count<'a>(traces: impl IntoIterator<Item = &'a Value>, kind: &str) -> u64 {
    let events = traces.into_iter().flat_map(events);
    events.filter(|event| event["kind"] == kind).count() as u64
}

#[test]
fn traces_of_every_connection_hold_every_segment() {
    let load = "--workload rr --requests 2 --request-size 40k --response-size 40k --total 4 \
                --connections 4 --impair loss=5%,delay=1ms --tcp datacenter --cores 0,1";
    for command in [
        "sim",
        "loopback",
        "sim --local 2001:2::1 --to [2001:2::2]:80",
    ] {
        let (result, traces) = run_with_lines(&format!("{command} {load}"), "--trace");
        assert_eq!(traces.len(), 8);
        let totals = &result["totals"];
        let clients = || traces.iter().filter(|trace| trace["side"] == "client");
        let again = count(clients(), "retransmitted");
        assert!(again > 0);
        assert_eq!(again, totals["retransmits"]);
        // A reset for a connection that has gone belongs to no trace.
        let sent = count(clients(), "sent") + again + totals["resets_sent"].as_u64().unwrap();
        assert_eq!(sent, totals["packets_sent"]);
        for trace in &traces {
            let received = events(trace).iter().filter(|it| it["kind"] == "received");
            // The SYN, the payload and perhaps the FIN.
            let acknowledged = received.flat_map(|it| it["ack"].as_u64()).max();
            assert!(matches!(acknowledged, Some(80_001 | 80_002)));
            assert_eq!(events(trace)[0]["flags"], "S");
        }
    }
}

#[test]
fn a_trace_shows_the_state_that_the_rfcs_prescribe() {
    let args = "sim --bytes 100k --tcp rfc6298 --impair delay=250ms";
    let (_, traces) = run_with_lines(args, "--trace");
    let [syn, answer, ..] = events(&traces[0]) else {
        panic!("{traces:?}");
    };
    let number = |event: &Value, key: &str| event[key].as_u64().unwrap();
    assert_eq!(syn["state"], "syn_sent");
    // RFC 6298 2.1, and then 2.2: SRTT is R, and the RTO is R + 4 R / 2.
    assert_eq!(
        [&syn["srtt_us"], &syn["rto_us"]],
        [&json!(null), &json!(1_000_000)]
    );
    let srtt = number(answer, "srtt_us");
    assert!((500_000..500_100).contains(&srtt));
    assert_eq!(number(answer, "rto_us"), 3 * srtt);
    // RFC 6928, with 1460 bytes in a segment.
    assert_eq!(
        [number(answer, "cwnd"), number(answer, "flight")],
        [14_600; 2]
    );
    assert!(syn["ssthresh"].is_null() && answer["ssthresh"].is_null());
}

#[test]
fn a_long_trace_is_thinned_over_its_life_keeps_its_retransmissions_and_says_so() {
    let args = "sim --bytes 5M --impair loss=0.3%,delay=1ms --seed 1 --trace-events 200";
    let (result, traces) = run_with_lines(args, "--trace");
    let (trace, totals) = (&traces[0], &result["totals"]);
    let kept = events(trace).len() as u64;
    assert!((100..=200).contains(&kept));
    assert_eq!(count([trace], "retransmitted"), totals["retransmits"]);
    let packets = ["packets_sent", "packets_received"].map(|key| totals[key].as_u64().unwrap());
    assert_eq!(trace["events_omitted"], packets[0] + packets[1] - kept);
    let sent = events(trace).iter().filter(|it| it["kind"] == "sent");
    let places: Vec<_> = sent.flat_map(|it| it["seq"].as_u64()).collect();
    assert!(places.windows(2).all(|pair| pair[1] - pair[0] < 250_000));
    assert_has(&result["notes"].to_string(), "--trace-events keeps more");
}

#[test]
fn connections_are_chosen_by_number_interval_and_filter() {
    let clients = |flags| {
        let args = format!(
            "sim --bytes 1 --rate 10 --total 10 --local 198.18.0.1 --local-ports 2000-2009 {flags}"
        );
        let (_, traces) = run_with_lines(&args, "--trace");
        traces.into_iter().filter(|trace| trace["side"] == "client")
    };
    let tenths = |trace: Value| (events(&trace)[0]["time"].as_f64().unwrap() * 10.0) as u32;
    assert!(clients("--trace-connections 2").map(tenths).eq([0, 1]));
    assert!(clients("--trace-every 3").map(tenths).eq([0, 3, 6, 9]));
    let ends = clients("--trace-filter :2007").map(|trace| trace["local"].clone());
    assert!(ends.eq([json!("198.18.0.1:2007")]));
}

#[test]
fn a_tuple_that_is_used_again_starts_another_trace() {
    let args =
        "sim --bytes 1k --total 3 --local 198.18.0.1 --local-ports 2000 --set tcp.time_wait=0";
    let (_, traces) = run_with_lines(args, "--trace");
    assert_eq!(traces.len(), 6);
    for trace in &traces {
        let payload = events(trace).iter().flat_map(|it| it["len"].as_u64());
        assert_eq!(payload.sum::<u64>(), 1000);
    }
}
