use DeviceKind::{Loopback, Null, Pci};
use Role::{Client, Server};

use super::*;

fn place(devices: &[(DeviceKind, Role, &[usize])], allowed: &[usize]) -> Result<Vec<usize>> {
    let device = |(kind, role, cores): &(DeviceKind, Role, &[usize])| DeviceConfig {
        name: String::new(),
        kind: kind.clone(),
        role: *role,
        cores: cores.to_vec(),
        vlan: None,
        has_tunnels: false,
        has_host_macs: false,
        mtu: 1500,
        impair: None,
        room: None,
        nic: Default::default(),
    };
    let devices: Vec<_> = devices.iter().map(device).collect();
    let near = |kind: &DeviceKind| matches!(kind, Pci(_)).then(|| vec![0, 1]);
    Placement::choose(&devices, allowed, &[9], near).map(|placement| placement.0.concat())
}

#[test]
fn a_client_and_a_server_started_apart_take_different_cpus() {
    assert_eq!(place(&[(Null, Client, &[])], &[2, 4, 6]), Ok(vec![6]));
    assert_eq!(place(&[(Null, Server, &[])], &[2, 4, 6]), Ok(vec![4]));
    assert_eq!(place(&[(Null, Server, &[])], &[3]), Ok(vec![3]));
}

#[test]
fn a_nic_takes_a_cpu_of_its_own_node_while_one_is_free() {
    let nic = |role| (Pci(String::new()), role, &[][..]);
    assert_eq!(place(&[nic(Client)], &[0, 1, 2, 3]), Ok(vec![1]));
    assert_eq!(place(&[nic(Server)], &[0, 1, 2, 3]), Ok(vec![0]));
    assert_eq!(place(&[nic(Client), nic(Client)], &[1, 2]), Ok(vec![1, 2]));
    assert_eq!(place(&[nic(Client)], &[2, 3]), Ok(vec![3]));
}

#[test]
fn both_ends_of_the_loopback_share_a_cpu() {
    let ends = [(Loopback, Client, &[][..]), (Loopback, Server, &[])];
    assert_eq!(place(&ends, &[0, 1]), Ok(vec![1, 1]));
}

#[test]
fn a_chosen_cpu_avoids_those_that_were_named() {
    let devices = [(Null, Client, &[][..]), (Null, Server, &[1, 2])];
    assert_eq!(place(&devices, &[0, 1, 2]), Ok(vec![0, 1, 2]));
}

#[test]
fn a_cpu_outside_the_mask_is_refused_unless_it_is_isolated() {
    assert_eq!(place(&[(Null, Client, &[9])], &[0, 1, 2]), Ok(vec![9]));
    let error = place(&[(Null, Client, &[5])], &[0, 1, 2]).unwrap_err();
    assert!(error.to_string().ends_with("some of 0-2,9"), "{error}");
}
