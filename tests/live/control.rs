//! `--control`, with curl giving the orders and nginx's access log as the judge.

use serde_json::{Value, json};

use crate::harness::Family::V4;
use crate::harness::{Lab, Network, Nginx, eventually};

/// The HTTP status and the answer.
fn curl(lab: &Lab, method: &str, path: &str, body: &str) -> (u64, Value) {
    let flags = "-sS --unix-socket run.sock -w '%{http_code}'";
    let line = format!("curl {flags} -X {method} -d '{body}' http://localhost{path}");
    let printed = lab.run(&line).succeeded().stdout;
    let (answer, status) = printed.split_once('\n').unwrap();
    let answer = serde_json::from_str(answer).unwrap();
    (status.parse().unwrap(), answer)
}

#[test]
fn nginxs_log_confirms_a_rate_that_curl_changes() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    let flags = "--workload http --path /page --requests 1 --rate 50 --duration 1m";
    let client = network.client(V4, &format!("{flags} --control run.sock"));
    nginx.await_more(40);
    let set = |body| {
        let (status, change) = curl(&lab, "PATCH", "/load", body);
        assert_eq!(status, 200, "{change}");
        change
    };
    let faster = set(r#"{"rate": "0.2k"}"#);
    assert_eq!(faster["load"], json!({"rate": 200.0}));
    let (status, refusal) = curl(&lab, "PATCH", "/load", r#"{"rate": 9, "bandwidth": 1}"#);
    assert_eq!(status, 409, "{refusal}");
    nginx.await_more(300);
    let pause = set(r#"{"rate": 0}"#);
    let seconds = |it: &Value| it["seconds"].as_f64().unwrap();
    eventually("half a second of the pause", || {
        let (_, status) = curl(&lab, "GET", "/status", "");
        (seconds(&status) > seconds(&pause) + 0.5).then_some(())
    });
    assert_eq!(curl(&lab, "POST", "/stop", "").0, 200);

    let client = client.wait().succeeded();
    assert_eq!(client.get("changes"), &json!([faster, pause]));
    let log = nginx.stop(client.total("transactions"));
    let (first, second) = (seconds(&faster), seconds(&pause) - seconds(&faster));
    let (due, logged) = (50.0 * first + 200.0 * second, log.len() as f64);
    assert!((logged - due).abs() < 5.0, "{logged} of {due}");
    // By nginx's own clock, from the usual gap between requests.
    let rate = |from: f64, to: f64| {
        let pairs = log[from as usize..to as usize].windows(5);
        let mut gaps: Vec<_> = pairs.map(|it| it[4].time - it[0].time).collect();
        gaps.sort_by(f64::total_cmp);
        4.0 / gaps[gaps.len() / 2]
    };
    let (before, after) = (rate(0.0, 50.0 * first), rate(50.0 * first, logged));
    assert!((40.0..60.0).contains(&before), "{before}");
    assert!((160.0..240.0).contains(&after), "{after}");
    client.completed(log.len() as u64);
}

#[test]
fn another_user_cannot_use_the_socket_whatever_the_umask() {
    let Some(lab) = Lab::with_root() else { return };
    let run = "freshet loopback --workload rr --think 1h --duration 1m --control run.sock";
    let run = lab.start(&format!("sh -c 'umask 0; exec \"$@\"' sh {run}"));
    eventually("the socket", || lab.path("run.sock").exists().then_some(()));
    let stop = lab.as_ordinary_user("control run.sock stop");
    let stranger = lab.run(&format!("sh -c '{stop}'"));
    stranger.failed_with(3, &["only the user who started the run"]);
    run.under_way().interrupt().completed(1);
}

#[test]
fn a_server_alone_gives_its_status_and_stops_and_has_no_rate_to_change() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--workload http --control run.sock");
    let page = format!("curl -sSf --noproxy '*' http://{}/", V4.ours());
    network.linux.run(&page).succeeded();
    eventually("the request to be counted", || {
        let (_, status) = curl(&lab, "GET", "/status", "");
        (status["totals"]["transactions"] == 1).then_some(())
    });
    for key in ["rate", "connections"] {
        let (status, refusal) = curl(&lab, "PATCH", "/load", &format!(r#"{{"{key}": 5}}"#));
        let cause = refusal["error"].as_str().unwrap_or_default();
        assert!(status == 409 && cause.contains(key), "{refusal}");
    }
    assert_eq!(curl(&lab, "POST", "/stop", "").0, 200);
    server.wait().completed(1);
}
