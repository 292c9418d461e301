use super::*;

#[test]
fn only_a_change_needs_the_capability_and_is_undone() {
    assert_eq!(check("ens1", 1500, 1500, false), Ok(None));
    assert_eq!(check("ens1", 9000, 1500, true), Ok(Some(9000)));
    let fault = check("ens1", 1500, 9000, false).unwrap_err();
    assert!(fault.contains("`ip link set ens1 mtu 9000`") && fault.contains("cap_net_admin"));
}

#[test]
fn an_interface_is_found_by_the_index_that_a_driver_gives() {
    let index = Interface::named("lo").unwrap().index;
    assert_eq!(interface::name_of(index).as_deref(), Some("lo"));
    assert_eq!(interface::name_of(0), None);
}
