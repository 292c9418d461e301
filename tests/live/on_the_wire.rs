//! What freshet's frames look like to Wireshark.

use std::net::TcpStream;

use crate::harness::{Capture, Family, LIMIT, Lab, Network, Nginx};

const UPLOADS: &str = "--workload http --method PUT --path /upload --request-size 1:1,50001:1 \
                       --requests 4 --total 4 --connections 4 --seed 1";
const FROM_FRESHET: &str = "(ip.src == 198.18.0.1 || ipv6.src == 2001:2::1)";
/// Wireshark's status for a checksum that it found right.
const GOOD: &str = "1";

#[test]
fn every_checksum_is_right_and_every_segment_has_the_dscp() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "dav_methods PUT;");
    let capture = Capture::start(&lab, &network.linux);
    for family in Family::BOTH {
        // An odd MSS starts segments at odd offsets, and loss has them made again.
        let flags = format!("{UPLOADS} --dscp 46 --set tcp.mss=1001 --impair loss=2%");
        network.client(family, &flags).wait().completed(4);
    }
    // A reset that belongs to no connection.
    let server = network.server(Family::V4, "--dscp 46");
    let closed = (Family::V4.ours().ip(), 81).into();
    (network.linux).inside(|| TcpStream::connect_timeout(&closed, LIMIT).unwrap_err());
    assert!(server.interrupt().total("resets_sent") > 0);
    let fields = [
        "ip.checksum.status",
        "tcp.checksum.status",
        "icmpv6.checksum.status",
        "ip.dsfield.dscp",
        "ipv6.tclass.dscp",
        "tcp.flags.reset",
        "_ws.malformed",
    ];
    let frames = capture.finish(FROM_FRESHET, fields);
    for (column, field) in fields[..3].iter().enumerate() {
        assert_eq!(frames.values(column), [GOOD], "{field}");
    }
    assert!(frames.values(3).contains(&"46") && frames.values(4).contains(&"46"));
    for [.., v4, v6, reset, malformed] in &frames.0 {
        assert!(reset.is_empty() || v4 == "46" || v6 == "46");
        assert_eq!(malformed, "");
    }
}

#[test]
fn segments_fill_a_jumbo_frame_or_the_peers_mss_and_never_exceed_them() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    network.ours.set_up("ip link set wire mtu 9000");
    let _nginx = Nginx::start(&lab, &network.linux, "dav_methods PUT;");
    for peers_mtu in [9000, 1400] {
        (network.linux).set_up(&format!("ip link set eth0 mtu {peers_mtu}"));
        let capture = Capture::start(&lab, &network.linux);
        for family in Family::BOTH {
            let client = network.client(family, &format!("{UPLOADS} --mtu 9000"));
            // The link itself would drop a frame that was much too long.
            assert_eq!(client.wait().completed(4).count("drops.device_transmit"), 0);
        }
        let frames = capture.finish(FROM_FRESHET, ["ip.len", "ipv6.plen", "tcp.options.mss_val"]);
        assert_eq!(frames.largest(0), Some(peers_mtu));
        assert_eq!(frames.largest(1), Some(peers_mtu - 40));
        assert_eq!(frames.values(2), ["8940", "8960"]);
    }
}

/// Both ends are freshet, because not every kernel has 802.1Q interfaces.
#[test]
fn every_frame_carries_the_vlan_and_other_vlans_are_ignored() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let capture = Capture::start(&lab, &network.linux);
    let flags = "--vlan 100 --reverse --bytes 100k";
    for family in Family::BOTH {
        let server = network.server(family, flags);
        let (local, ours) = (family.address(0, 3), family.ours());
        let client = network.linux.run(&format!(
            "freshet client --dev af_packet:eth0 --local {local} --to {ours} {flags} --verify"
        ));
        client.completed(1);
        let untagged = (network.linux).run(&format!("ping -c 1 -W 0.3 {}", ours.ip()));
        assert_eq!(untagged.status, Some(1));
        assert!(server.interrupt().completed(1).count("drops.not_for_us") > 0);
    }
    let filter = "tcp || arp.opcode == 2 || icmpv6.nd.na.flag.s == 1";
    let frames = capture.finish(filter, ["vlan.id", "vlan.etype", "frame.len"]);
    assert!(frames.0.iter().all(|[id, ..]| id == "100"));
    assert_eq!(frames.values(1), ["0x0800", "0x0806", "0x86dd"]);
    // The tag takes nothing from the MTU.
    assert_eq!(frames.largest(2), Some(1518));
}
