//! An experiment as a document again, with every default spelled out.
//!
//! The values are taken apart field by field, so a new setting does not compile until it is here.

mod thresholds;
mod tls;
mod workload;

use std::time::Duration;

use serde_json::{Value, json};

use self::thresholds::thresholds;
use self::tls::tls;
use self::workload::workload;
use super::kinds::Choice;
use super::{
    DeviceConfig, DeviceKind, Experiment, Impairment, Load, Macs, NextHop, NicConfig, Phases,
    Population, Scenario, Search, Step, Threshold, Transport, Tunnel,
};

impl Experiment {
    /// The keys that resolve to this experiment. A shard's are those of its share alone.
    pub fn written(&self) -> Value {
        let Scenario {
            seed,
            devices,
            populations,
            load,
            phases,
            steps,
            eal,
            shard: _,
            start_at: _,
            gather,
            inputs,
        } = &self.scenario;
        let quoted = |word: &String| shlex::try_quote(word).map_or(word.clone(), String::from);
        let members = populations.iter().map(|it| population(it, devices));
        let digests = inputs
            .iter()
            .map(|it| (it.path.to_string_lossy(), &*it.sha256));
        without_nulls(json!({
            "format": 1,
            "seed": seed,
            "eal": (!eal.is_empty()).then(|| eal.iter().map(quoted).collect::<Vec<_>>()),
            "gather": (!gather.is_zero()).then(|| time(*gather)),
            "device": (0..devices.len()).map(|index| device(&self.scenario, index)).collect::<Value>(),
            "population": members.collect::<Value>(),
            "load": self::load(load, steps, &self.thresholds),
            "phases": self::phases(phases, steps.is_empty()),
            "thresholds": thresholds(&self.thresholds, None),
            "search": self.search.as_ref().map(search),
            "sha256": (!inputs.is_empty()).then(|| Value::from_iter(digests)),
        }))
    }
}

fn device(scenario: &Scenario, index: usize) -> Value {
    let device = &scenario.devices[index];
    let pushes_all = scenario.populations_on(index).any(|it| it.1.tcp.push_all);
    let DeviceConfig {
        name,
        kind,
        role: _,
        cores,
        vlan,
        has_tunnels,
        has_host_macs: _,
        mtu,
        impair,
        room,
        nic,
    } = device;
    let NicConfig {
        rx_checksum,
        tx_checksum,
        tso,
        fast_free,
        rss,
        descriptors,
        pause_frames,
        ipv6_hosts: _,
    } = *nic;
    // A switch that could have no effect is left out.
    let switch = |is_on, is_free| (is_free && matches!(kind, DeviceKind::Pci(_))).then_some(is_on);
    json!({
        "name": name,
        "dev": kind.to_string(),
        "cores": (!cores.is_empty()).then_some(cores),
        "vlan": vlan.map(|it| it.outer.map_or(json!(it.id), |_| json!(it.to_string()))),
        "mtu": mtu,
        "room": room,
        "impair": impair.map(impairment),
        "rx_checksum": switch(rx_checksum, true),
        "tx_checksum": switch(tx_checksum, !has_tunnels && impair.is_none_or(|it| it.corrupt == 0.0)),
        "tso": switch(tso, tx_checksum && impair.is_none() && !pushes_all),
        "fast_free": switch(fast_free, true),
        "rss": switch(rss, true),
        "pause_frames": pause_frames,
        "descriptors": descriptors,
    })
}

fn impairment(impairment: Impairment) -> Value {
    let Impairment {
        loss,
        delay,
        jitter,
        reorder,
        duplicate,
        corrupt,
        mark,
        rate,
        queue,
    } = impairment;
    let often = |share| (share > 0.0).then(|| percentage(share));
    let long = |span: Duration| (!span.is_zero()).then(|| time(span));
    json!({
        "loss": often(loss),
        "delay": long(delay),
        "jitter": long(jitter),
        "reorder": often(reorder),
        "duplicate": often(duplicate),
        "corrupt": often(corrupt),
        "mark": often(mark),
        "rate": rate,
        "queue": queue,
    })
}

fn population(population: &Population, devices: &[DeviceConfig]) -> Value {
    let Population {
        name,
        device,
        weight,
        local,
        remote,
        next_hop,
        tunnel,
        macs,
        dscp,
        workload,
        tcp,
    } = population;
    let mut keys = json!({ "name": name, "device": devices[*device].name });
    match remote {
        Some(_) => {
            keys["weight"] = json!(weight);
            keys["local"] = local.addresses.to_string().into();
            keys["local_ports"] = local.ports.to_string().into();
            keys["to"] = population.service().into();
        }
        None => keys["listen"] = population.service().into(),
    }
    add_next_hop(&mut keys, *next_hop);
    keys["tunnel"] = json!(tunnel.map(self::tunnel));
    keys["macs"] = json!(word(*macs).filter(|_| *macs != Macs::Shared));
    keys["dscp"] = json!(dscp);
    keys["workload"] = self::workload(workload, population.role(), population.uses(Transport::Tcp));
    keys["tcp"] = json!(population.uses(Transport::Tcp).then(|| self::tcp(tcp)));
    keys["tls"] = json!((workload.tls.as_ref()).map(|it| tls(it, population.role())));
    keys
}

fn add_next_hop(keys: &mut Value, next_hop: NextHop) {
    match next_hop {
        NextHop::OnLink => {}
        NextHop::Gateway(gateway) => keys["gateway"] = gateway.to_string().into(),
        NextHop::Mac(mac) => keys["gateway_mac"] = mac.to_string().into(),
    }
}

fn tunnel(tunnel: Tunnel) -> Value {
    let Tunnel {
        kind,
        local,
        remote,
        port,
        ids,
        next_hop,
    } = tunnel;
    let mut keys = json!({
        "kind": word(kind),
        "local": local.to_string(),
        "remote": remote.map(|it| it.to_string()),
        "id": ids.to_string(),
        "port": port,
    });
    add_next_hop(&mut keys, next_hop);
    keys
}

fn tcp(config: &freshet_tcp::Config) -> Value {
    macro_rules! keys {
        ($($($key:ident),* => $write:expr;)*) => {{
            let freshet_tcp::Config { $($($key,)*)* } = config.clone();
            Value::from_iter([$($((stringify!($key), json!($write($key))),)*)*])
        }};
    }
    let mut keys = keys! {
        preset, congestion, dialect, estimator, idle_restart => word;
        initial_rto, min_rto, max_rto, clock, delayed_ack, fin_wait, time_wait => time;
        retries, initial_window, slow_start_limit, receive_window => Value::from;
        clear_rtt_after, initial_ssthresh, mss => or_off;
        limited_transmit, sack, rack, prr, undo, timestamps, window_scaling, ecn, source_quench,
        stretch_acks, push_all, hystart, pacing => Value::from;
        keepalive => |idle: Option<Duration>| or_off(idle.map(time));
        keepalive_interval => |interval| config.keepalive.map(|_| time(interval));
        keepalive_probes => |probes| config.keepalive.map(|_| probes);
    };
    // A preset's own switch may stay on without SACK, but a key may not ask for that.
    for (key, is_on) in [("rack", config.rack), ("prr", config.prr)] {
        if is_on && !config.sack {
            keys[key] = Value::Null;
        }
    }
    keys
}

fn load(load: &Load, steps: &[Step], bounds: &[Threshold]) -> Value {
    let Load {
        connections,
        max_connections,
        rate,
        request_rate,
        arrivals,
        total,
        bandwidth,
    } = *load;
    let is_fixed = steps.is_empty();
    let step = |(index, it): (usize, &Step)| {
        let own = thresholds(bounds, Some(index));
        json!({
            "duration": time(it.duration),
            "ramp": time(it.ramp),
            "connections": it.level.connections.map(|count| count as u64),
            "rate": it.level.rate,
            "request_rate": it.level.request_rate,
            "bandwidth": it.level.bandwidth.map(|bits| bits as u64),
            "thresholds": (own != json!({})).then_some(own),
        })
    };
    json!({
        "connections": connections.filter(|_| is_fixed),
        "max_connections": max_connections,
        "rate": rate.filter(|_| is_fixed),
        "request_rate": request_rate.filter(|_| is_fixed),
        "arrivals": rate.or(request_rate).map(|_| word(arrivals)),
        "total": total,
        "bandwidth": bandwidth.filter(|_| is_fixed),
        "step": (!is_fixed).then(|| steps.iter().enumerate().map(step).collect::<Value>()),
    })
}

/// Steps have their own times.
fn phases(phases: &Phases, is_fixed: bool) -> Value {
    let Phases {
        ramp_up,
        sustain,
        ramp_down,
    } = *phases;
    json!({
        "ramp_up": is_fixed.then(|| time(ramp_up)),
        "duration": sustain.filter(|_| is_fixed).map(time),
        "ramp_down": time(ramp_down),
    })
}

fn search(search: &Search) -> Value {
    let Search {
        vary,
        min,
        max,
        precision,
        settle,
        max_settle,
    } = *search;
    json!({
        "vary": word(vary),
        "min": min,
        "max": max,
        "precision": percentage(precision),
        "settle": time(settle),
        "max_settle": time(max_settle),
    })
}

pub(crate) fn word<C: Choice>(choice: C) -> Option<&'static str> {
    let found = C::choices().into_iter().find(|it| it.1 == choice);
    found.map(|it| it.0)
}

fn or_off(value: Option<impl Into<Value>>) -> Value {
    value.map_or("off".into(), Into::into)
}

/// In the largest unit that loses nothing.
pub(crate) fn time(span: Duration) -> String {
    let nanos = span.as_nanos();
    let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1000, "us")];
    let whole = units.into_iter().find(|it| nanos.is_multiple_of(it.0));
    let (size, unit) = whole.unwrap_or((1, "ns"));
    format!("{}{unit}", nanos / size)
}

/// Moves the decimal point, because multiplying would turn 7% into 7.000000000000001%.
fn percentage(share: f64) -> String {
    let moved = format!("{share}e2").parse::<f64>();
    format!("{}%", moved.unwrap_or(share * 100.0))
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(keys) => (keys.into_iter())
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key, without_nulls(value)))
            .collect(),
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        plain => plain,
    }
}

#[cfg(test)]
pub(crate) mod tests;
