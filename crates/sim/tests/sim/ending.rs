//! A run ends on its clock, whatever is still on its way.

use crate::harness::{MILLISECOND, sim};

#[test]
fn a_link_that_is_backed_up_does_not_lengthen_a_run() {
    for (flags, millis) in [
        // Each side goes on answering the other's retransmissions.
        (
            "--workload rr --requests 1 --rate 100k --impair rate=10M --duration 5s",
            6000,
        ),
        // A first window from each connection is ten minutes of this link.
        (
            "--connections 500 --impair rate=100k,queue=10000 --duration 5s",
            6000,
        ),
        (
            "--connections 500 --reverse --impair rate=100k,queue=10000 --duration 5s",
            6000,
        ),
        // The server would have its own ramp-down to wait for the resets that were lost.
        (
            "--connections 50 --bytes 1G --impair loss=30%,delay=100ms --duration 2s",
            3100,
        ),
    ] {
        let elapsed = sim(&format!("{flags} --ramp-down 1s")).run().elapsed;
        // The resets at the end take their time on the port.
        assert!(
            elapsed.abs_diff(millis * MILLISECOND) < 100 * MILLISECOND,
            "{elapsed:?}"
        );
    }
}

#[test]
fn the_last_resets_still_cross_a_long_link() {
    let flags = "--connections 5 --bytes 1G --impair delay=300ms --duration 2s --ramp-down 0s";
    assert_eq!(sim(flags).run().served().connections_failed, 5);
}
