//! What the keys of `http` resolve to.

use std::time::Duration;

use crate::cli::experiment_from_args;
use crate::error::Error;
use crate::scenario::{Exchange, Experiment, Http, Protocol};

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
        ("--timeout 1s", "it is for the workloads rr and http"),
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
