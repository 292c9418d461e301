//! A client and a server with any workload and encapsulation, while the input drops, repeats, delays and
//! rewrites their frames. Changed frames get right checksums, so they reach scripts, UDP and TLS.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod choices;
mod mend;
mod simulate;
mod sum;

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use choices::Choices;
use freshet_scenario::{Role, Scenario, Transport, scenario_from_args};
use freshet_sim::{Injection, Options, Tap};
use freshet_wire::tunnel::Kind;
use freshet_wire::{Ethernet, Filter, Link};

target!(check);

const WORKLOADS: [&str; 14] = [
    "--bytes 5k --verify",
    "--workload http --requests 2 --request-size 2k --response-size 3k --verify",
    "--script FOLDER/mail.toml",
    "--script FOLDER/list.toml --requests 3",
    "--replay FOLDER/../../config/mail.pcapng --to 198.19.0.1:25 --verify",
    "--udp --bytes 5k",
    "--udp --workload rr --requests 3 --request-size 20 --response-size 20 --verify",
    "--udp --script FOLDER/lookup.toml",
    "--workload rr --requests 3 --request-rate 2k --timeout 50ms",
    "--tls --bytes 5k --reverse --verify",
    "--tls --workload http --requests 2 --set tls.resumption=on --set tls.key_update=2",
    "--tls --workload rr --requests 2 --set tls.version=1.2 --close-with rst",
    "--tls --script FOLDER/mail.toml --set tls.record_size=16",
    "--tcp linux --set tcp.ecn=on --workload http --requests 1 --response-size 9k",
];

const NETWORKS: [&str; 6] = [
    "",
    "--macs per_address --vlan 1.2",
    "--tunnel kind=vxlan,id=1-2 --macs per_address",
    "--tunnel kind=vxlan,local=2001:2::9 --vlan 1.2",
    "--tunnel kind=gtpu,id=1-9000 --local 198.18.0.1-198.18.0.2",
    "--tunnel kind=gtpu,local=2001:2::9",
];

fn scenario(choices: &mut Choices) -> Scenario {
    thread_local! {
        static KNOWN: RefCell<HashMap<String, Scenario>> = RefCell::default();
    }
    let (workload, network) = (choices.pick(&WORKLOADS), choices.pick(&NETWORKS));
    let [v6, two_workers, ..] = choices.switches();
    let family = if v6 {
        "--local 2001:2::1-2001:2::2 --to [2001:2::1:1]:25"
    } else {
        ""
    };
    let cores = if two_workers { "--cores 0,1" } else { "" };
    let key = if workload.contains("--tls") {
        "--set tls.key=ed25519 --set tls.groups=x25519"
    } else {
        ""
    };
    let line = format!(
        "sim --seed 1 --connections 2 --total 3 --duration 5s --ramp-down 2s {workload} {key} {network} {family} {cores}"
    );
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/workloads");
    let words = |line: &String| {
        Vec::from_iter(
            line.split_whitespace()
                .map(|it| it.replace("FOLDER", folder)),
        )
    };
    let parse = |line: &String| scenario_from_args(words(line)).expect(line);
    KNOWN.with_borrow_mut(|known| known.entry(line).or_insert_with_key(parse).clone())
}

struct Meddler<'a> {
    choices: Choices<'a>,
    /// Frames to let by before the next one is touched.
    skip: u8,
    /// Where a frame inside the tunnel starts, and its kind.
    tunnel: Option<(usize, Kind)>,
    longest: usize,
    injection: Option<Injection>,
    has_meddled: bool,
}

impl Meddler<'_> {
    fn mend(&self, frame: &mut [u8]) {
        if let Some((start, kind)) = self.tunnel
            && let Some(inner) = frame.get_mut(start..)
            && let Ok(ethernet) = Filter::inside(kind).admit(inner)
        {
            mend::mend_checksums(inner, ethernet);
        }
        Ethernet::parse(frame).and_then(|it| mend::mend_checksums(frame, it));
    }
}

impl Tap for Meddler<'_> {
    fn sent(&mut self, at: Duration, from: Role, frame: &mut [u8]) -> bool {
        assert!(frame.len() <= self.longest);
        if self.choices.0.is_empty() || self.skip > 0 {
            self.skip = self.skip.saturating_sub(1);
            return true;
        }
        let (mut copy, mut to) = (frame.to_vec(), from.other());
        let [
            passes,
            injects,
            is_late,
            changes_end,
            changes_anywhere,
            is_cut,
            bounces,
            _,
        ] = self.choices.switches();
        if changes_end || changes_anywhere {
            let place = usize::from(self.choices.short()) % copy.len();
            let place = if changes_end {
                copy.len() - 1 - place
            } else {
                place
            };
            copy[place..]
                .iter_mut()
                .zip(self.choices.bytes(12))
                .for_each(|(old, new)| *old = *new);
            self.mend(&mut copy);
        }
        if is_cut {
            copy.truncate(self.choices.byte().into());
        }
        if bounces {
            to = from;
        }
        let delay = Duration::from_millis(u64::from(is_late) * u64::from(self.choices.byte()));
        self.injection = injects.then_some(Injection {
            at: at + delay,
            to,
            frame: copy,
        });
        (self.skip, self.has_meddled) = (self.choices.byte() % 32, true);
        passes
    }

    fn inject(&mut self) -> Option<Injection> {
        self.injection.take()
    }
}

fn check(input: &[u8]) {
    let mut choices = Choices(input);
    let scenario = scenario(&mut choices);
    let options = Options {
        scatter: choices.pick(&[true, false]),
        gather: Duration::from_micros(choices.pick(&[0, 200])),
        pool: choices.pick(&[usize::MAX, usize::MAX, 3]),
        ..Options::default()
    };
    let (mac, vlan) = (Default::default(), scenario.devices[0].vlan);
    let link_len = Link { mac, vlan }.header_len();
    let mut meddler = Meddler {
        skip: choices.byte(),
        choices,
        tunnel: scenario.populations[0].tunnel.map(|it| {
            (
                link_len + it.kind.overhead(!it.local.is_v4()) - Ethernet::UNTAGGED_LEN,
                it.kind,
            )
        }),
        longest: link_len + 1500,
        injection: None,
        has_meddled: false,
    };
    let [client, _] = simulate::simulate(&scenario, &options, &mut meddler);
    // Scattering reorders frames, and a script over UDP needs its lines in order.
    let is_reordered = options.scatter && scenario.populations[0].uses(Transport::Udp);
    assert!(meddler.has_meddled || is_reordered || client.all.counters.connections_completed == 3);
}
