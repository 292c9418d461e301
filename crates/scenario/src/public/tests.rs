use super::*;
use crate::syntax::network::addresses;

fn first(text: &str) -> Option<String> {
    first_public(&addresses(text).unwrap()).map(|address| address.to_string())
}

#[test]
fn each_local_block_is_local_from_end_to_end_and_no_further() {
    for (before, block, after) in [
        ("9.255.255.255", "10.0.0.0-10.255.255.255", "11.0.0.0"),
        (
            "100.63.255.255",
            "100.64.0.0-100.127.255.255",
            "100.128.0.0",
        ),
        ("126.255.255.255", "127.0.0.0-127.255.255.255", "128.0.0.0"),
        (
            "169.253.255.255",
            "169.254.0.0-169.254.255.255",
            "169.255.0.0",
        ),
        ("172.15.255.255", "172.16.0.0-172.31.255.255", "172.32.0.0"),
        ("191.255.255.255", "192.0.0.0-192.0.0.8", "192.0.0.9"),
        ("192.0.1.255", "192.0.2.0-192.0.2.255", "192.0.3.0"),
        (
            "192.167.255.255",
            "192.168.0.0-192.168.255.255",
            "192.169.0.0",
        ),
        ("198.17.255.255", "198.18.0.0-198.19.255.255", "198.20.0.0"),
        (
            "198.51.99.255",
            "198.51.100.0-198.51.100.255",
            "198.51.101.0",
        ),
        ("203.0.112.255", "203.0.113.0-203.0.113.255", "203.0.114.0"),
        ("2001:1:ffff::", "2001:2::/48", "2001:2:1::"),
        ("2001:db7:ffff::", "2001:db8::/32", "2001:db9::"),
        ("3ffe:ffff::", "3fff::/20", "3fff:1000::"),
        ("fbff::", "fc00::/7", "fe00::"),
    ] {
        assert_eq!(first(block), None, "{block}");
        assert_eq!(first(before).as_deref(), Some(before));
        assert_eq!(first(after).as_deref(), Some(after));
    }
}

#[test]
fn a_range_with_local_ends_is_public_in_between() {
    assert_eq!(first("10.0.0.1-192.168.0.1").unwrap(), "11.0.0.0");
    assert_eq!(first("2001:2::1-2001:db8::1").unwrap(), "2001:2:1::");
}

#[test]
fn a_range_or_a_list_is_public_if_any_part_is() {
    assert_eq!(first("198.19.255.250-198.20.0.5").unwrap(), "198.20.0.0");
    assert_eq!(
        first("198.17.255.255-198.18.0.5").unwrap(),
        "198.17.255.255"
    );
    assert_eq!(first("198.16.0.0/14").unwrap(), "198.16.0.1");
    assert_eq!(
        first("10.0.0.1,198.20.0.1,203.0.113.1").unwrap(),
        "198.20.0.1"
    );
}

#[test]
fn a_range_may_span_local_blocks_that_touch() {
    assert_eq!(first("fe80::1-fec0::1"), None);
}

#[test]
fn an_address_that_carries_ipv4_is_as_public_as_what_it_carries() {
    for local in [
        "::ffff:198.18.0.1",
        "64:ff9b::198.18.0.1",
        "2002:c612:1::1",
        "2002:a00::/24",
    ] {
        assert_eq!(first(local), None, "{local}");
    }
    for public in [
        "::ffff:198.20.0.1",
        "64:ff9b::198.20.0.1",
        "2002:c614:1::1",
        "::198.20.0.1",
    ] {
        assert!(first(public).is_some(), "{public}");
    }
    assert_eq!(first("64:ff9b::/96").unwrap(), "64:ff9b::100:0");
    assert_eq!(first("2002:a00::/23").unwrap(), "2002:b00::");
}

#[test]
fn teredo_and_local_nat64_may_lead_anywhere_and_are_public() {
    assert!(first("2001::1").is_some());
    assert!(first("64:ff9b:1::a00:1").is_some());
}
