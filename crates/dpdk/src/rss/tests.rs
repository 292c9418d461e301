use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

/// DPDK's own Toeplitz hash of `input`, which is whole words.
fn soft_rss(key: &[u8], input: &[u8]) -> u32 {
    let words = |bytes: &[u8], read: fn([u8; 4]) -> u32| -> Vec<u32> {
        bytes.as_chunks().0.iter().copied().map(read).collect()
    };
    let key = words(key, u32::from_ne_bytes);
    let mut input = words(input, u32::from_be_bytes);
    assert!(key.len() > input.len());
    // SAFETY: it reads the input's words, and one more of the key.
    unsafe { dpdk_sys::fr_soft_rss(input.as_mut_ptr(), input.len() as u32, key.as_ptr()) }
}

fn hash(key: &[u8], source: SocketAddr, destination: SocketAddr) -> u32 {
    Rss::new(key, &[0], 1)
        .unwrap()
        .hash_between(source, destination)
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
