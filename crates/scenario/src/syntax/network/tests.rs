use super::*;

fn shown(text: &str) -> String {
    addresses(text).unwrap().to_string()
}

#[test]
fn a_list_is_the_union_of_its_items() {
    let list = "198.18.0.9, 198.18.0.1 - 198.18.0.4,198.18.0.3-198.18.0.5";
    assert_eq!(shown(list), "198.18.0.1-198.18.0.5,198.18.0.9");
}

#[test]
fn an_ipv4_block_leaves_out_network_and_broadcast_unless_it_is_that_small() {
    assert_eq!(shown("198.18.0.0/15"), "198.18.0.1-198.19.255.254");
    assert_eq!(shown("198.18.0.0/30"), "198.18.0.1-198.18.0.2");
    assert_eq!(shown("198.18.0.0/31"), "198.18.0.0-198.18.0.1");
    assert_eq!(shown("198.18.0.7/32"), "198.18.0.7");
    assert_eq!(shown("2001:2::/126"), "2001:2::-2001:2::3");
}

#[test]
fn ipv6_goes_in_brackets_before_a_port_in_any_natural_way() {
    for text in [
        "[2001:2::-2001:2::1]:80-81",
        "[2001:2::]-[2001:2::1]:80-81",
        "[2001:2::/127]:80-81",
        "[2001:2::]/127:80-81",
        "[2001:2::,2001:2::1]:80-81",
        "[2001:2::],[2001:2::1]:80-81",
        "[2001:2::]:80-81, [2001:2::1]:80-81",
    ] {
        let read = endpoints(text).unwrap().to_string();
        assert_eq!(read, "[2001:2::-2001:2::1]:80-81", "{text}");
    }
}

#[test]
fn bad_addresses_are_refused_with_the_cause() {
    for (text, cause) in [
        ("0.0.0.0", "unspecified"),
        ("::", "unspecified"),
        ("224.0.0.1", "multicast"),
        ("223.255.255.255-240.0.0.1", "224.0.0.0 is a multicast"),
        ("ff02::1", "multicast"),
        ("::ffff:224.0.0.1", "multicast"),
        ("255.255.255.255", "broadcast"),
        ("::1-2001:2::1", "IPv4 address in an IPv6 range"),
        ("198.18.0.9-198.18.0.1", "backwards"),
        ("198.18.0.1,2001:2::1", "mixes"),
        ("198.18.0.1-2001:2::1", "mixes"),
        ("198.18.0.5/24", "198.18.0.0/24 for the block"),
        ("198.18.0.0/33", "not a CIDR block"),
        ("198.018.0.1", "not an IP address"),
        ("198.018.0.0/24", "not a CIDR block"),
        ("198.18.0.1,", "not an IP address"),
        ("example.test", "names are not looked up"),
    ] {
        let problem = addresses(text).expect_err(text);
        assert!(problem.contains(cause), "{text}: {problem}");
    }
}

#[test]
fn bad_endpoints_are_refused_with_the_cause() {
    for (text, cause) in [
        ("198.18.0.1", "needs a port"),
        ("[2001:2::1]", "needs a port"),
        ("2001:2::1:80", "ambiguous"),
        ("198.18.0.1:0", "not a port"),
        ("198.18.0.1:65536", "not a port"),
        ("198.18.0.1:90-80", "not a port"),
        ("198.18.0.1:80,198.18.0.2:81", "same ports"),
    ] {
        let problem = endpoints(text).expect_err(text);
        assert!(problem.contains(cause), "{text}: {problem}");
    }
}

#[test]
fn a_mac_address_names_one_interface() {
    assert_eq!(mac("02-00-00-AB-cd-01"), Ok(Mac([2, 0, 0, 0xab, 0xcd, 1])));
    for text in [
        "ff:ff:ff:ff:ff:ff",
        "00:00:00:00:00:00",
        "02:00:00:00:01",
        "+2:00:00:00:00:01",
    ] {
        assert!(mac(text).is_err(), "{text}");
    }
}
