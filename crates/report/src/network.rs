//! A population's VLANs, tunnel and MAC addresses in words, from its scenario as a result has it.

use freshet_scenario::Role;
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

fn tunnel(keys: &Value) -> Option<String> {
    let (kind, id) = match keys["kind"].as_str()? {
        "vxlan" => ("VXLAN", "VNI"),
        _ => ("GTP-U", "TEID"),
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
