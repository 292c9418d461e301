//! The documents that commands with flags start from, and the addresses of `loopback` and `sim`.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_wire::Address;

use super::kinds::WorkloadKind;
use super::section::Key;
use super::syntax::url::{PortGiven, Service};
use super::{Addresses, Document, Ids, Node, Ports, document};

/// The first source and the target in 198.18.0.0/15.
const V4: (u32, u32) = (0xc612_0001, 0xc613_0001);
/// The first source and the target in 2001:2::/48.
const V6: (u128, u128) = (0x2001_0002 << 96 | 1, 0x2001_0002 << 96 | 1 << 16 | 1);
/// From the first source to the client's tunnel endpoint, which the server's follows.
const TO_ENDPOINT: u128 = 0x1_ff00;
/// The sources stay below the target.
const MAX_SOURCES: u64 = 65534;
/// An open loop gets a tuple for each connection that it opens in the run, or at least in this time.
const OPEN_LOOP_SECONDS: f64 = 10.0;
/// More than an open loop ever has room for, unless it is given `connections`.
const OPEN_LOOP_TUPLES: u64 = 1 << 25;

impl Document {
    /// One device with one population, both called `name`.
    pub fn side(name: &str) -> Result<Self> {
        let mut document = Self::default();
        for key in ["device.name", "population.name"] {
            document.set(&Node::flag("the command", name).under(key))?;
        }
        Ok(document)
    }

    /// Two loopback devices with a population each, named `client` and `server`.
    pub fn pair() -> Result<Self> {
        let mut document = Self::default();
        for tables in [
            "device = [{name='client', dev='loopback'}, {name='server', dev='loopback'}]",
            "population = [{name='client', device='client'}, {name='server', device='server'}]",
        ] {
            document.set(&Node::assignment("the built-in", tables)?)?;
        }
        Ok(document)
    }

    /// Gives a [`Document::pair`] the addresses that it has not been given: enough for its load.
    pub fn address_pair(&mut self) {
        let [client, server] = &mut self.population.0[..] else {
            return;
        };
        join_tunnel(&mut client.tunnel, &mut server.tunnel);
        let service = client.to.get().or(server.listen.get());
        if service.as_ref().is_some_and(|service| service.is_url) {
            for side in [&mut *client, &mut *server] {
                (side.workload.kind).default_to("the URL's workload", WorkloadKind::Http);
            }
        }
        let to = service.map(|service| Service {
            is_url: false,
            path: None,
            ..service
        });
        let known = (client.local.get()).or(to.clone().map(|to| to.endpoints.addresses));
        let (source, target) = match known.is_none_or(|addresses| addresses.is_v4()) {
            true => (Address::v4(V4.0), Address::v4(V4.1)),
            false => (Address(V6.0), Address(V6.1)),
        };
        let to = to.unwrap_or(Service::without_port(
            Addresses::single(target),
            PortGiven::Default,
            client.tls.is_on_over(&self.tls),
        ));

        // Twice the connections, so that a tuple rests between one connection and the next.
        let (load, steps) = (&self.load, self.load.step.peek());
        let counts = steps.iter().map(|it| &it.connections).filter_map(Key::peek);
        let counts = counts
            .chain(load.connections.peek())
            .chain(load.max_connections.peek());
        let held = 2 * counts.max().unwrap_or(1).max(1);
        let seconds = |span: Option<Duration>| span.unwrap_or_default().as_secs_f64();
        let ramp_up = seconds(self.phases.ramp_up.peek());
        let stepped = steps
            .iter()
            .map(|it| seconds(it.ramp.peek()) + seconds(it.duration.peek()));
        let sustain = seconds(self.phases.duration.peek()) + stepped.sum::<f64>();
        let rates = steps
            .iter()
            .filter_map(|it| it.rate.peek())
            .chain(load.rate.peek());
        let opened = rates.reduce(f64::max).map_or(0, |rate| {
            let in_time = (rate * (ramp_up + sustain.max(OPEN_LOOP_SECONDS))) as u64;
            let total = self.load.total.get().unwrap_or(0);
            in_time.max(total).min(OPEN_LOOP_TUPLES)
        });
        let ephemeral = Ports::ephemeral(client.tcp.dialect_over(&self.tcp));
        let ports = client.local_ports.get().unwrap_or(ephemeral).count();
        let shards = self.shard.get().map_or(1, |shard| shard.count.into());
        let ids = client.tunnel.id.peek().map_or(1, Ids::count);
        let count = (held.max(opened).div_ceil(ports.into()).max(ids)).next_multiple_of(shards);
        let count = u128::from(count.min(MAX_SOURCES));
        let sources = [source, target].into_iter().find_map(|first| {
            Addresses::new(vec![(first, Address(first.0 + count - 1))])
                .filter(|sources| sources.first_shared(&to.endpoints.addresses).is_none())
        });

        if let Some(sources) = sources {
            client.local.default_to("the default --local", sources);
        }
        client.to.default_to("the default --to", to.clone());
        server.listen.default_to("the default --to", to);
    }
}

/// Gives each end of a tunnel what it lacks: the other's mirror image, or else a default.
fn join_tunnel(client: &mut document::Tunnel, server: &mut document::Tunnel) {
    const DEFAULT: &str = "the default --tunnel";
    let Some(source) = client.source.clone() else {
        return;
    };
    client.local.default_from(&server.remote);
    client.remote.default_from(&server.local);
    let given = client.local.or(&client.remote).peek();
    let first = match given.is_none_or(|it| it.is_v4()) {
        true => Address::v4(V4.0),
        false => Address(V6.0),
    };
    let defaults = [0, 1].map(|end| Addresses::single(Address(first.0 + TO_ENDPOINT + end)));
    let [near, far] = defaults;
    client.local.default_to(DEFAULT, near);
    client.remote.default_to(DEFAULT, far);
    client.id.default_to(DEFAULT, Ids { first: 1, last: 1 });
    server.source.get_or_insert(source);
    server.kind.default_from(&client.kind);
    server.local.default_from(&client.remote);
    server.id.default_from(&client.id);
    server.port.default_from(&client.port);
}
