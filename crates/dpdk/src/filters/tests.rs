use freshet_scenario::network::addresses;

use super::*;

fn groups_of(hosts: &str) -> Option<Vec<String>> {
    groups(&addresses(hosts).unwrap()).map(|all| all.iter().map(Mac::to_string).collect())
}

#[test]
fn each_host_joins_its_solicited_node_group() {
    // The address is RFC 4291 2.7.1's, and the mapping RFC 2464 section 7's.
    let groups = groups_of("4037::01:800:200E:8C6C,2001:2::f0e:8c6c,2001:2::1").unwrap();
    assert_eq!(
        groups,
        [
            "33:33:00:00:00:01",
            "33:33:ff:00:00:01",
            "33:33:ff:0e:8c:6c"
        ]
    );
}

#[test]
fn no_list_is_made_that_a_virtual_function_would_cut_short() {
    assert_eq!(groups_of("2001:2::1-2001:2::1d").unwrap().len(), 30);
    assert_eq!(groups_of("2001:2::1-2001:2::1e"), None);
    assert_eq!(groups_of("2001:2::/48"), None);
}
