//! Which connection a frame belongs to, and whether the user asked for it.

use std::collections::BTreeMap;

use freshet_scenario::{Addresses, Ports, Scenario, network};
use freshet_wire::tunnel::{Kind, Message};
use freshet_wire::{Address, Datagram, Ethernet, Protocol, RxChecksum};

/// One end of a connection.
pub type End = (Address, u16);

/// Reads a scenario's frames, through its tunnels.
#[derive(Debug, Default)]
pub struct Dissector {
    /// By the endpoints on this machine.
    tunnels: BTreeMap<End, (Kind, freshet_wire::Filter)>,
}

impl Dissector {
    pub fn new(scenario: &Scenario) -> Self {
        let tunnels = scenario.populations.iter().filter_map(|it| it.tunnel);
        let tunnels = tunnels.map(|it| {
            (
                (it.local, it.port),
                (it.kind, freshet_wire::Filter::inside(it.kind)),
            )
        });
        Self {
            tunnels: tunnels.collect(),
        }
    }

    /// A TCP or UDP frame's innermost IP header, its source and its destination.
    pub fn dissect<'a>(&self, frame: &'a [u8]) -> Option<(Datagram<'a>, End, End)> {
        let outer @ (datagram, from, to) =
            with_ends(Datagram::parse(frame, &Ethernet::parse(frame)?).ok()?)?;
        let mut endpoints = [to, (from.0, to.1)]
            .into_iter()
            .filter(|_| datagram.protocol == Protocol::UDP);
        let Some((kind, filter)) = endpoints.find_map(|it| self.tunnels.get(&it)) else {
            return Some(outer);
        };
        match kind.parse(datagram, RxChecksum::MaybePartial).ok()? {
            Message::Frame(_, inner) => {
                with_ends(Datagram::parse(inner, &filter.admit(inner).ok()?).ok()?)
            }
            Message::EchoRequest(_) => None,
        }
    }
}

fn with_ends(datagram: Datagram<'_>) -> Option<(Datagram<'_>, End, End)> {
    let ports = (datagram.tuple())
        .filter(|_| matches!(datagram.protocol, Protocol::TCP | Protocol::UDP))?;
    let source = (datagram.source(), ports.remote_port);
    let destination = (datagram.destination(), ports.local_port);
    Some((datagram, source, destination))
}

/// Connections that have an end among some addresses, on some ports, or both.
#[derive(Debug, Clone)]
pub struct Filter {
    addresses: Option<Addresses>,
    ports: Option<Ports>,
}

impl Filter {
    /// `ADDRS`, `ADDRS:PORTS` or `:PORTS`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let only_ports = text.strip_prefix(':').filter(|rest| !rest.contains(':'));
        let has_ports = text.contains("]:") || (text.contains(':') && text.contains('.'));
        let (addresses, ports) = match only_ports {
            Some(ports) => (None, Some(network::ports(ports)?)),
            None if has_ports => {
                let endpoints = network::endpoints(text)?;
                (Some(endpoints.addresses), Some(endpoints.ports))
            }
            None => {
                let hint = |problem| format!("{problem}. Give ADDRS, ADDRS:PORTS or :PORTS");
                (Some(network::addresses(text).map_err(hint)?), None)
            }
        };
        Ok(Self { addresses, ports })
    }

    /// Whether any of `filters` takes the connection. With none, all are taken.
    pub fn admit(filters: &[Self], ends: [End; 2]) -> bool {
        let takes = |filter: &Self| ends.iter().any(|&end| filter.matches(end));
        filters.is_empty() || filters.iter().any(takes)
    }

    fn matches(&self, (address, port): End) -> bool {
        (self.addresses.as_ref()).is_none_or(|it| it.contains(address))
            && self.ports.is_none_or(|it| it.contains(port))
    }
}

#[cfg(test)]
mod tests;
