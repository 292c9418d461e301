use std::net::SocketAddr;

use super::*;

#[test]
fn one_end_must_match_in_both_address_and_port() {
    let v4 = ["198.18.0.1:2000", "198.19.0.1:80"];
    let v6 = ["[2001:2::1]:2000", "[2001:2::2]:80"];
    for (filter, ends, expected) in [
        (":80", v4, true),
        (":81-1999", v6, false),
        ("198.18.0.0/24", v4, true),
        ("198.18.0.1:2000", v4, true),
        ("198.18.0.1:80", v4, false),
        ("2001:2::2", v6, true),
        ("[2001:2::2]:79-80", v6, true),
        ("2001:2::2", v4, false),
    ] {
        let ends = ends.map(|end| end.parse::<SocketAddr>().unwrap());
        let ends = ends.map(|end| (end.ip().into(), end.port()));
        let filters = [Filter::parse(filter).unwrap()];
        assert_eq!(Filter::admit(&filters, ends), expected, "{filter}");
    }
    for bad in ["", ":", ":0", "port 80", "198.18.0.1:", "80"] {
        assert!(Filter::parse(bad).is_err(), "{bad}");
    }
}
