//! More SYNs than a server has room for.

use crate::harness::{Bench, Lab};

#[test]
fn the_server_outlasts_more_syns_than_it_has_room_for() {
    let Some(lab) = Lab::with_root() else { return };
    let Bench { ours, middle } = Bench::new(&lab);
    // These clients never hear an answer, so their connections stay half open.
    middle.nft(
        "table ip deaf { chain forward {
            type filter hook forward priority 0; iifname inside drop;
        }; }",
    );
    let line = "freshet server --dev af_packet:inside --listen 198.18.1.1:80 --workload http \
                --connections 200";
    let server = ours.start(line).listening();
    let line = "freshet client --dev af_packet:outside --local 198.18.0.1 --to 198.18.1.1:80 \
                --gateway 198.18.0.254 --rate 2000 --total 2000 --set tcp.retries=0";
    assert_eq!(ours.run(line).count("failures.connect_timeout"), 2000);
    middle.set_up("curl -q -sSf --noproxy * -m 50 -o body http://198.18.1.1/");
    let server = server.interrupt().succeeded();
    assert_eq!(server.total("connections_completed"), 1);
    let opened = server.total("connections_opened");
    assert!(opened > 1000, "{opened}");
    assert!(server.count("failures.displaced") >= opened - 200);
}
