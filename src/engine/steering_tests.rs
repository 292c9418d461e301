use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::dpdk::{DEFAULT_RSS_KEY, soft_rss};
use crate::wire::Address;

fn hash(key: &[u8], source: SocketAddr, destination: SocketAddr) -> u32 {
    let [from, to] = [source, destination].map(|it| Address::from(it.ip()));
    let tuple = Tuple {
        local: to.low(),
        remote: from.low(),
        local_port: destination.port(),
        remote_port: source.port(),
    };
    let rss = Rss::new(key, &[0], 1).unwrap();
    rss.hash(&Key::new(tuple, to, from))
}

/// The key and results are those of Microsoft's RSS verification suite.
#[test]
fn toeplitz_gives_the_published_hashes() {
    for (source, destination, expected) in [
        ("66.9.149.187:2794", "161.142.100.80:1766", 0x51cc_c178),
        (
            "[3ffe:2501:200:1fff::7]:2794",
            "[3ffe:2501:200:3::1]:1766",
            0x4020_7d3d,
        ),
    ] {
        let [source, destination] = [source, destination].map(|it| it.parse().unwrap());
        assert_eq!(hash(&DEFAULT_RSS_KEY, source, destination), expected);
    }
}

fn assert_agrees_with_dpdk<const N: usize>(key: &[u8], addresses: [[u8; N]; 2], ports: [u16; 2])
where
    IpAddr: From<[u8; N]>,
{
    let input = [addresses.concat(), ports.map(u16::to_be_bytes).concat()].concat();
    let [source, destination] = [0, 1].map(|end| (addresses[end], ports[end]).into());
    assert_eq!(hash(key, source, destination), soft_rss(key, &input));
}

proptest! {
    #[test]
    fn toeplitz_agrees_with_dpdk_for_keys_of_40_and_52_bytes(
        key in prop_oneof![vec(any::<u8>(), 40), vec(any::<u8>(), 52)],
        v4: [[u8; 4]; 2],
        v6: [[u8; 16]; 2],
        ports: [u16; 2],
    ) {
        assert_agrees_with_dpdk(&key, v4, ports);
        assert_agrees_with_dpdk(&key, v6, ports);
    }
}

#[test]
fn a_short_key_or_a_table_for_other_workers_is_not_trusted() {
    assert!(Rss::new(&[7; 40], &[0, 1], 2).is_some());
    assert!(Rss::new(&[7; 39], &[0, 1], 2).is_none());
    for table in [&[][..], &[0, 0], &[0, 1, 2]] {
        assert!(Rss::new(&[7; 40], table, 2).is_none(), "{table:?}");
    }
}
