//! Records against Linux's TCP, on a path that loses, reorders and duplicates both ways.

use std::fs;

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::cases::VERSIONS;
use super::certify_web;
use crate::harness::Family::V4;
use crate::harness::{Ended, Lab, Network, eventually};

const CONNECTIONS: u64 = 4;
/// A multiple of no segment size and no record size.
const FILE_LEN: u64 = 1_000_003;
const FLAGS: &str = "--file file --set tcp.min_rto=50ms --ramp-down 30s \
                     --impair loss=2%,delay=1ms,reorder=3%,duplicate=3%";

/// `--impair` acts on what freshet sends. The router loses and copies what Linux sends, and a lost
/// segment arrives after those that followed it.
fn lossy_network(lab: &Lab) -> Network<'_> {
    let network = Network::routed(lab);
    network.linux.set_up("ip link set eth0 gso_max_segs 1");
    let some = "iifname far meta l4proto tcp numgen random mod 100 < 3";
    network.router().nft(&format!(
        "table ip lossy {{ chain forward {{
            type filter hook forward priority 0;
            {some} drop;
            {some} dup to 198.18.0.1 device near;
        }}; }}"
    ));
    certify_web(lab);
    let mut file = vec![0; FILE_LEN as usize];
    Xoshiro256PlusPlus::seed_from_u64(1).fill_bytes(&mut file);
    fs::write(lab.path("file"), file).unwrap();
    network
}

/// socat's options for OpenSSL.
fn options(version: &str) -> String {
    format!("cert=web.pem,verify=0,openssl-max-proto-version=TLS{version}")
}

/// Runs freshet as a client of a socat that gives each connection to `address`.
fn run_client(network: &Network, version: &str, flags: &str, way: &str, address: &str) -> Ended {
    let listen = format!("OPENSSL-LISTEN:80,reuseaddr,fork,{}", options(version));
    let socat = format!("socat -d -d -t 30 {way} {listen} {address}");
    let mut socat = network.linux.start(&socat).once_it_prints("listening on");
    let flags = format!("--tls --connections {CONNECTIONS} {FLAGS} {flags}");
    let client = network.client(V4, &flags).wait().completed(CONNECTIONS);
    socat.await_printed("exiting with status 0", CONNECTIONS as usize);
    client
}

/// Runs freshet as a server, and a socat for each connection, which it gives to `address`.
fn run_server(network: &Network, version: &str, flags: &str, way: &str, address: &str) -> Ended {
    let server = network.server(V4, &format!("--tls {FLAGS} {flags}"));
    let connect = format!("OPENSSL:{},{}", V4.ours(), options(version));
    let socat = format!("socat -t 30 {way} {connect} {address}");
    for socat in [(); CONNECTIONS as usize].map(|()| network.linux.start(&socat)) {
        socat.wait().succeeded();
    }
    let server = server.interrupt().succeeded();
    // A late copy of a SYN opens one more, which Linux resets.
    assert_eq!(server.total("connections_completed"), CONNECTIONS);
    server
}

type Run = fn(&Network, &str, &str, &str, &str) -> Ended;

#[test]
fn a_file_reaches_openssl_byte_for_byte() {
    let Some(lab) = Lab::with_root() else { return };
    let network = lossy_network(&lab);
    let sides: [(Run, _); 2] = [(run_client, ""), (run_server, "--reverse")];
    for (run, flags) in sides {
        for version in VERSIONS {
            fs::write(lab.path("same"), "").unwrap();
            let compare = "SYSTEM:'cmp file && echo >>same'";
            let freshet = run(&network, version, flags, "-u", compare);
            assert_eq!(freshet.total("bytes_acked"), CONNECTIONS * FILE_LEN);
            assert!(freshet.total("retransmits") > 0);
            let same = || lab.path("same").metadata().unwrap().len();
            eventually("every copy to be equal", || {
                (same() == CONNECTIONS).then_some(())
            });
        }
    }
}

#[test]
fn a_file_from_openssl_passes_verification() {
    let Some(lab) = Lab::with_root() else { return };
    let network = lossy_network(&lab);
    let sides: [(Run, _); 2] = [(run_client, "--verify --reverse"), (run_server, "--verify")];
    for (run, flags) in sides {
        for version in VERSIONS {
            // socat would reset a connection whose tickets it had left unread.
            let freshet = run(
                &network,
                version,
                flags,
                "-b 16384",
                "OPEN:file,rdonly!!/dev/null",
            );
            assert_eq!(freshet.total("bytes_received"), CONNECTIONS * FILE_LEN);
            assert!(freshet.total("out_of_order_segments") > 0);
            assert!(freshet.total("duplicate_segments") > 0);
        }
    }
}
