//! `--metrics`, as Prometheus and ill-mannered clients meet it.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::harness::{Host, LIMIT, Lab, Process, eventually};

const ADDRESS: &str = "127.0.0.1:9464";
/// It would end a label and turn a terminal's text round, if it could.
const NAME: &str = "a\"} 1\\n \u{202e}é\\";

/// Twenty transactions, and then nothing until it is interrupted.
fn start(lab: &Lab, host: &Host) -> Process {
    let scenario = format!(
        r#"
        format = 1
        device = [{{ name = "left", dev = "loopback" }}, {{ name = "right", dev = "loopback" }}]
        population = [
            {{ name = {}, device = "left", local = "198.18.0.1", to = "198.19.0.1:80" }},
            {{ device = "right", listen = "198.19.0.1:80" }},
        ]
        workload = {{ kind = "rr", think = "1h" }}
        load = {{ connections = 20 }}
        phases = {{ duration = "2m" }}
        "#,
        Value::from(NAME)
    );
    std::fs::write(lab.path("run.toml"), scenario).unwrap();
    host.start(&format!("freshet run run.toml --metrics {ADDRESS}"))
}

fn connect(host: &Host) -> TcpStream {
    let stream = host.inside(|| TcpStream::connect(ADDRESS)).unwrap();
    stream.set_read_timeout(Some(LIMIT)).unwrap();
    stream
}

fn ask(host: &Host, request: &[u8]) -> String {
    let (mut stream, mut response) = (connect(host), String::new());
    stream.write_all(request).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn promtool_passes_the_page_and_prometheus_scrapes_the_run() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    let config = format!(
        "{{ global: {{ scrape_interval: 200ms }}, \
            scrape_configs: [{{ job_name: run, static_configs: [{{ targets: ['{ADDRESS}'] }}] }}] }}"
    );
    std::fs::write(lab.path("prometheus.yml"), config).unwrap();
    let _prometheus = host.start(
        "prometheus --config.file prometheus.yml --storage.tsdb.path data \
         --web.listen-address 127.0.0.1:9090",
    );
    let run = start(&lab, &host).under_way();
    let curl = "curl -sS --noproxy '*'";
    host.run(&format!("{curl} -f -o page http://{ADDRESS}/metrics"))
        .succeeded();
    lab.run("sh -c 'promtool check metrics < page'").succeeded();

    let query = |query: &str, expected: &str| {
        eventually(query, || {
            let url = "http://127.0.0.1:9090/api/v1/query";
            let answer = host.run(&format!("{curl} {url} --data-urlencode 'query={query}'"));
            let answer: Value = serde_json::from_str(&answer.stdout).unwrap_or_default();
            let series = &answer["data"]["result"][0];
            std::thread::sleep(LIMIT / 600);
            (series["value"][1] == expected).then(|| series["metric"].clone())
        })
    };
    let labels = query(r#"freshet_transactions_total{side="client"}"#, "20");
    assert_eq!(labels["population"], NAME);
    query(r#"freshet_connections{side="server"}"#, "20");
    query(
        r#"freshet_latency_seconds_bucket{side="client",kind="connect",le="+Inf"}"#,
        "20",
    );
    query("freshet_asked_connections", "20");
    query(r#"freshet_phase{phase="sustain"}"#, "1");
    let ended = run.interrupt().succeeded();
    assert_eq!(ended.total("transactions"), 20);
    assert!(!(ended.stdout + &ended.stderr).contains('\u{202e}'));
}

#[test]
fn slow_and_junk_clients_hold_up_neither_a_scrape_nor_the_run() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    let run = start(&lab, &host).once_it_prints("metrics are at");
    let openings: [&[u8]; 3] = [b"", b"GET /met", b"GET /metrics HTTP/1.1\r\n\r\n"];
    let idle = openings.iter().cycle().take(100).map(|opening| {
        let mut stream = connect(&host);
        stream.write_all(opening).unwrap();
        stream
    });
    let _idle: Vec<_> = idle.collect();
    let endless = [b"GET /".as_slice(), &[b'a'; 20_000]].concat();
    for (request, status) in [
        (&b"GET /metrics?x=1 HTTP/1.0\r\n\r\n"[..], "200"),
        (b"\x16\x03\x01\xff\x00junk", "400"),
        (&endless, "431"),
        (b"GET /other HTTP/1.1\r\n\r\n", "404"),
        (b"POST /metrics HTTP/1.1\r\n\r\nbody", "405"),
    ] {
        let response = ask(&host, request);
        assert_eq!(response.split(' ').nth(1), Some(status), "{response}");
    }
    assert!(ask(&host, b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
    run.under_way().interrupt().completed(20);
}

#[test]
fn nothing_listens_but_on_the_address_given() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    let listeners = || {
        let table = host.run("ss -Hltun").succeeded().stdout;
        let address = |line: &str| line.split_whitespace().nth(4).map(String::from);
        table.lines().flat_map(address).collect::<Vec<_>>()
    };
    let run = host
        .start("freshet loopback --workload rr --think 1h")
        .under_way();
    assert_eq!(listeners(), [""; 0]);
    run.interrupt();
    let _run = start(&lab, &host).under_way();
    assert_eq!(listeners(), [ADDRESS]);
}
