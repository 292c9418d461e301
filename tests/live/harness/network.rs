//! The usual ways to wire hosts together. Every Linux interface has an address of each family.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Host, Lab, Process};

/// The last part of Linux's address on a link, and of a router's.
const LINUX: u8 = 2;
const ROUTER: u8 = 254;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// `198.18.SUBNET.HOST` or `2001:2:0:SUBNET::HOST`.
    pub fn address(self, subnet: u8, host: u8) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::new(198, 18, subnet, host).into(),
            Self::V6 => Ipv6Addr::new(0x2001, 2, 0, subnet.into(), 0, 0, 0, host.into()).into(),
        }
    }

    pub fn router(self, subnet: u8) -> IpAddr {
        self.address(subnet, ROUTER)
    }

    /// Port 80 of an address.
    pub fn endpoint(self, subnet: u8, host: u8) -> SocketAddr {
        (self.address(subnet, host), 80).into()
    }

    /// freshet's, in a [`Network`].
    pub fn ours(self) -> SocketAddr {
        self.endpoint(0, 1)
    }
}

/// A host whose IPv6 addresses can be used at once.
fn new_host(lab: &Lab) -> Host<'_> {
    let host = lab.host();
    host.set_up("sysctl -w net.ipv6.conf.default.accept_dad=0");
    host
}

fn new_router(lab: &Lab) -> Host<'_> {
    let router = new_host(lab);
    router.set_up("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    router
}

fn add_addresses(host: &Host, interface: &str, subnet: u8, last: u8) {
    let [v4, v6] = Family::BOTH.map(|family| family.address(subnet, last));
    host.set_up(&format!(
        "ip address add {v4}/24 dev {interface}
         ip address add {v6}/64 dev {interface} nodad"
    ));
}

/// freshet on `wire`, in subnet 0, and a Linux peer on `eth0`.
pub struct Network<'a> {
    pub ours: Host<'a>,
    pub linux: Host<'a>,
    router: Option<Host<'a>>,
}

impl<'a> Network<'a> {
    /// The two share a link.
    pub fn direct(lab: &'a Lab) -> Self {
        let (ours, linux) = (lab.host(), new_host(lab));
        ours.connect("wire", &linux, "eth0");
        add_addresses(&linux, "eth0", 0, LINUX);
        let router = None;
        Self {
            ours,
            linux,
            router,
        }
    }

    /// The peer is in subnet 1, behind a router whose interfaces are `near` and `far`.
    pub fn routed(lab: &'a Lab) -> Self {
        let (ours, router, linux) = (lab.host(), new_router(lab), new_host(lab));
        ours.connect("wire", &router, "near");
        router.connect("far", &linux, "eth0");
        add_addresses(&router, "near", 0, ROUTER);
        add_addresses(&router, "far", 1, ROUTER);
        add_addresses(&linux, "eth0", 1, LINUX);
        for family in Family::BOTH {
            let (ours, router) = (family.ours().ip(), family.router(1));
            linux.set_up(&format!("ip route add {ours} via {router}"));
        }
        let router = Some(router);
        Self {
            ours,
            linux,
            router,
        }
    }

    pub fn router(&self) -> &Host<'a> {
        self.router.as_ref().expect("the network is routed")
    }

    /// Port 80 of the Linux peer.
    pub fn peer(&self, family: Family) -> SocketAddr {
        family.endpoint(self.router.is_some().into(), LINUX)
    }

    /// Starts a client of the Linux peer.
    pub fn client(&self, family: Family, flags: &str) -> Process {
        let (local, peer) = (family.ours().ip(), self.peer(family));
        let device = self.device(family);
        let line = format!("freshet client {device} --local {local} --to {peer} {flags}");
        self.ours.start(&line)
    }

    /// Starts a server on [`Family::ours`], and waits until it is ready.
    pub fn server(&self, family: Family, flags: &str) -> Process {
        let (device, ours) = (self.device(family), family.ours());
        let line = format!("freshet server {device} --listen {ours} --connections 4096 {flags}");
        self.ours.start(&line).listening()
    }

    fn device(&self, family: Family) -> String {
        match self.router {
            Some(_) => format!("--dev af_packet:wire --gateway {}", family.router(0)),
            None => "--dev af_packet:wire".into(),
        }
    }
}

/// freshet on both sides of a Linux router. On each host, `outside` is in subnet 0 and `inside` in
/// subnet 1.
pub struct Bench<'a> {
    pub ours: Host<'a>,
    pub middle: Host<'a>,
}

impl<'a> Bench<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        let (ours, middle) = (lab.host(), new_router(lab));
        for (subnet, interface) in [(0, "outside"), (1, "inside")] {
            ours.connect(interface, &middle, interface);
            add_addresses(&middle, interface, subnet, ROUTER);
        }
        Self { ours, middle }
    }
}
