//! What wrk reports.

use super::Ended;

/// How many requests it made, none of which met an error.
#[track_caller]
pub fn wrk_requests(wrk: Ended) -> u64 {
    let report = wrk.succeeded().stdout;
    assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"));
    let (before, _) = report.split_once(" requests in ").unwrap();
    let requests = before.rsplit(' ').next().unwrap().parse().unwrap();
    assert!(requests > 0);
    requests
}
