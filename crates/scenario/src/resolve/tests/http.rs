//! What the keys of `http` resolve to.

use std::time::Duration;

use freshet_base::error::Error;

use crate::{Exchange, Experiment, Http, Protocol, experiment_from_args};

const CLIENT: &str = "client --dev memif:/s --local 198.18.0.1 --to 198.19.0.1:80";
const SERVER: &str = "server --dev memif:/s --listen 198.19.0.1:80";

#[track_caller]
fn experiment(line: &str) -> Experiment {
    experiment_from_args(shlex::split(line).unwrap()).expect(line)
}

#[track_caller]
fn assert_refused(line: &str, cause: &str) {
    match experiment_from_args(shlex::split(line).unwrap()) {
        Err(Error::Usage(message)) => assert!(message.contains(cause), "{line}: {message}"),
        other => panic!("{line}: {other:?}"),
    }
}

/// The workload of the population at `index`.
#[track_caller]
fn http(line: &str, index: usize) -> (Exchange, Http) {
    match &experiment(line).scenario.populations[index]
        .workload
        .protocol
    {
        Protocol::Http(exchange, http) => (exchange.clone(), http.clone()),
        other => panic!("{line}: {other:?}"),
    }
}

#[test]
fn a_timeout_and_the_expected_statuses_are_a_clients() {
    let line = "sim --workload http --timeout 2s --expect-status 304,200";
    let ((asking, client), (answering, server)) = (http(line, 0), http(line, 1));
    assert_eq!(asking.timeout, Some(Duration::from_secs(2)));
    assert_eq!(client.expect_status, [200, 304]);
    assert_eq!((answering.timeout, server.expect_status.len()), (None, 0));
    for flag in ["--timeout 2s", "--expect-status 200"] {
        let notes = experiment(&format!("{SERVER} --workload http {flag}")).notes;
        assert!(notes[0].contains("has no effect: only a client"), "{flag}");
    }
    let written = experiment("sim --workload http").written().to_string();
    assert!(!written.contains("timeout") && !written.contains("expect_status"));
}

#[test]
fn statuses_are_a_number_a_comma_list_or_an_array() {
    for (value, statuses) in [
        ("404", &[404u16][..]),
        ("999, 200,200", &[200, 999]),
        ("[200, 304]", &[200, 304]),
        ("[]", &[]),
    ] {
        let line = format!("sim --workload http --set 'workload.expect_status={value}'");
        assert_eq!(http(&line, 0).1.expect_status, statuses);
    }
}

#[test]
fn a_timeout_or_a_status_that_cannot_apply_is_refused() {
    for (flags, cause) in [
        (
            "--timeout 1s",
            "it is for the workloads rr, http and script",
        ),
        ("--workload rr --timeout 999us", "the least is 1ms"),
        ("--workload rr --timeout 61m", "the most is 3600s"),
        ("--workload rr --expect-status 200", "for the workload http"),
        ("--workload http --expect-status 199", "from 200 to 999"),
        ("--workload http --expect-status 1000", "from 200 to 999"),
        ("--workload http --expect-status 200,2xx", "`2xx` is not"),
    ] {
        assert_refused(&format!("{CLIENT} {flags}"), cause);
    }
}

const NO_TARGET: &str = "client --dev memif:/s --seed 1";

#[test]
fn a_url_is_the_target_the_workload_and_the_path() {
    for (url, to, path) in [
        ("http://198.19.0.1:8080/a", "198.19.0.1:8080", "/a"),
        ("http://198.19.0.1", "198.19.0.1:80", "/"),
        ("HTTP://198.19.0.1:/A/", "198.19.0.1:80", "/A/"),
        ("http://198.19.0.1?q=a@b:1", "198.19.0.1:80", "/?q=a@b:1"),
        (
            "http://198.19.0.1/a,b?c=/d#e f",
            "198.19.0.1:80",
            "/a,b?c=/d",
        ),
        ("http://198.19.0.1#top", "198.19.0.1:80", "/"),
        (
            "http://198.19.0.1/?u=http://x",
            "198.19.0.1:80",
            "/?u=http://x",
        ),
        ("http://[2001:2::a]/a", "[2001:2::a]:80", "/a"),
        ("http://[2001:2::A]:81", "[2001:2::a]:81", "/"),
        (
            "http://198.19.0.1-198.19.0.4:80-81/",
            "198.19.0.1-198.19.0.4:80-81",
            "/",
        ),
        (
            "http://198.19.0.1/a, http://198.19.0.9:80/a",
            "198.19.0.1,198.19.0.9:80",
            "/a",
        ),
    ] {
        let local = if to.contains('[') {
            "2001:2::1"
        } else {
            "198.18.0.1"
        };
        for command in [&format!("{NO_TARGET} --local {local}"), "sim --seed 1"] {
            let long = format!("{command} --to {to} --workload http --path {path}");
            for more in ["", "--workload http"] {
                let short = experiment(&format!("{command} --to '{url}' {more}"));
                assert_eq!(short.scenario, experiment(&long).scenario, "{url}");
                assert_eq!(short.notes, [""; 0]);
            }
        }
    }
    assert_eq!(http("sim --to http://198.19.0.1 --path /b", 0).1.path, "/b");
    let listener = "server --dev null --listen http://198.19.0.1/";
    assert_eq!(
        http(listener, 0),
        http(&format!("{SERVER} --workload http"), 0)
    );
    assert_refused(&format!("{listener}a"), "a server answers any path");
}

#[test]
fn a_url_that_cannot_be_run_is_refused_with_its_cause() {
    for (flags, cause) in [
        ("https://198.19.0.1,http://198.19.0.2", "the same scheme"),
        ("ftp://198.19.0.1/", "a URL begins with http://"),
        ("http:/198.19.0.1/", "a URL begins with http://"),
        ("http://me:secret@198.19.0.1/", "a user or a password"),
        ("http://www.example:80/", "`www.example` is a name"),
        ("http://localhost", "--header 'Host: NAME'"),
        ("http:///a", "needs an address"),
        ("http://:80/a", "needs an address"),
        ("http://2001:2::1/", "IPv6 goes in brackets"),
        ("http://198.19.0.1:0/", "not a port from 1 to 65535"),
        ("http://198.19.0.0/24:80/a", "a CIDR block reads as a path"),
        ("'http://198.19.0.1/a b'", "percent-encode it"),
        ("198.19.0.1:8080/a", "put http:// before it"),
        ("198.19.0.1:80,http://198.19.0.2/", "is not a URL"),
        ("http://198.19.0.1/a,http://198.19.0.2/b", "the same path"),
        ("http://198.19.0.1,http://198.19.0.2:81", "the same ports"),
        ("http://198.19.0.1/a --path /b", "a path of its own"),
        (
            "http://198.19.0.1/ --workload rr",
            "makes the workload http",
        ),
        ("http://198.19.0.1/ --bytes 1k", "for the workload bulk"),
    ] {
        assert_refused(
            &format!("{NO_TARGET} --local 198.18.0.1 --to {flags}"),
            cause,
        );
    }
    assert_refused(
        "sim --to http://198.19.0.1 --workload rr",
        "makes the workload http",
    );
}

#[test]
fn the_header_connection_close_means_one_request() {
    for side in [CLIENT, SERVER] {
        let line = |flags| format!("{side} --workload http --header 'A: b' {flags}");
        let one = http(&line("--requests 1"), 0);
        assert_eq!(http(&line("--header 'Connection: close'"), 0), one);
        assert_eq!(
            http(&line("--header connection:Close --requests 1"), 0),
            one
        );
        assert_eq!(
            http(&line("--header Connection:keep-alive"), 0).0.requests,
            None
        );
        assert_refused(
            &line("--header Connection:close --requests 2"),
            "allows one request",
        );
        assert_refused(
            &line("--header Connection:upgrade"),
            "`close` or `keep-alive`",
        );
    }
}

#[test]
fn a_guess_is_made_only_when_it_is_close() {
    for (flags, guess) in [
        ("--set workload.cookie=x", None),
        ("--set workload.url=x", None),
        ("--set load.threads=2", None),
        ("--set tcp.congestion=vegas", None),
        ("--set workload.verify=maybe", None),
        ("--workload udp", None),
        ("--duration 10x", None),
        ("--set workload.header=x", Some("headers")),
        ("--set workload.requets=2", Some("requests")),
        ("--set load.conn=2", Some("connections")),
        ("--set tcp.congestion=new-reno", Some("newreno")),
    ] {
        let error = experiment_from_args(format!("sim {flags}").split(' ')).unwrap_err();
        let message = error.to_string();
        let made = message.split_once("did you mean `");
        assert_eq!(
            made.and_then(|it| it.1.split('`').next()),
            guess,
            "{message}"
        );
        assert!(message.contains("he choices are"), "{message}");
    }
}
