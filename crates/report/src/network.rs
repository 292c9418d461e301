//! A population's VLANs, tunnel and MAC addresses in words and in bytes, from its scenario as a result has it.

use freshet_scenario::{Role, TunnelKind, Vlan};
use serde_json::Value;

use super::text::plain;

/// Empty for a population that has none of them.
pub fn of_population(scenario: &Value, population: &Value) -> String {
    let mut devices = scenario["device"].as_array().into_iter().flatten();
    let device = devices.find(|it| it["name"] == population["device"]);
    let vlan = device.and_then(|it| text(&it["vlan"]));
    let parts = [
        tunnel(&population["tunnel"]),
        vlan.map(|it| match it.contains('.') {
            true => format!("QinQ {it}"),
            false => format!("VLAN {it}"),
        }),
        (population["macs"] == "per_address").then(|| "a MAC address for each host".into()),
    ];
    plain(&Vec::from_iter(parts.into_iter().flatten()).join("; "))
}

/// Each different one among a side's populations.
pub fn of_side(scenario: &Value, role: Role) -> Vec<String> {
    let all = scenario["population"].as_array().into_iter().flatten();
    let mut lines = Vec::new();
    for population in all.filter(|it| it["listen"].is_null() == (role == Role::Client)) {
        let line = of_population(scenario, population);
        if !line.is_empty() && !lines.contains(&line) {
            lines.push(line);
        }
    }
    lines
}

/// The bytes by which a population's frames are longer than plain ones of IPv4.
pub fn overhead(device: &Value, population: &Value) -> usize {
    /// What IPv6's header has over IPv4's.
    const IPV6: usize = 20;
    // A result has no URLs here, and one port or range of ports for all the addresses.
    let is_v6 = |addresses: &Value| {
        addresses
            .as_str()
            .is_some_and(|it| it.matches(':').count() > 1)
    };
    let tags = text(&device["vlan"]).map_or(0, |it| it.split('.').count());
    let tunnel = &population["tunnel"];
    let outer = kind_of(tunnel).map_or(0, |it| it.overhead(is_v6(&tunnel["local"])));
    usize::from(Vlan::TAG_LEN) * tags
        + outer
        + IPV6 * usize::from(is_v6(&population["to"]) || is_v6(&population["listen"]))
}

fn kind_of(tunnel: &Value) -> Option<TunnelKind> {
    freshet_scenario::tunnel_kind(tunnel["kind"].as_str()?)
}

fn tunnel(keys: &Value) -> Option<String> {
    let (kind, id) = match kind_of(keys)? {
        TunnelKind::Vxlan => ("VXLAN", "VNI"),
        TunnelKind::Gtpu => ("GTP-U", "TEID"),
    };
    let ends = match (text(&keys["local"])?, text(&keys["remote"])) {
        (local, Some(remote)) => format!("from {local} to {remote}"),
        (local, None) => format!("at {local}"),
    };
    let router = text(&keys["gateway"]).or(text(&keys["gateway_mac"]));
    let via = router.map_or(String::new(), |it| format!(" through {it}"));
    Some(format!("{kind} {ends}{via}, {id} {}", text(&keys["id"])?))
}

fn text(value: &Value) -> Option<String> {
    (value.as_str().map(String::from)).or(value.as_u64().map(|it| it.to_string()))
}
