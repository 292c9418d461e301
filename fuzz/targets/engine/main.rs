//! A real worker, as a client or a server, against a peer that the input scripts: segments, ICMP,
//! ARP, bursts, a device that runs short, and jumps in time.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
#[path = "../entry.rs"]
mod entry;
mod bench;
#[path = "../choices.rs"]
mod choices;
mod output;
#[path = "../packet.rs"]
mod packet;
mod peer;
mod port;
mod setup;
#[path = "../sum.rs"]
mod sum;

use std::time::Duration;

use bench::Bench;
use choices::Choices;
use freshet_tcp::Info;
use peer::is_synchronized;
use setup::{PORTS, Setup};

target!(check);

/// An input ends after so many steps, frames sent or seconds, so that each is quick.
const MOST_STEPS: usize = 400;
const MOST_FRAMES: usize = 1500;
const LONGEST: Duration = Duration::from_secs(300);

fn check(input: &[u8]) {
    let mut choices = Choices(input);
    let mut bench = Bench::new(Setup::new(&mut choices));
    let (mut steps, mut recent) = (0, [Choices(&[]); 2]);
    let mut may_go_on = |bench: &Bench| {
        steps += 1;
        let elapsed = bench.now - bench.setup.start;
        steps < MOST_STEPS && bench.output.frames < MOST_FRAMES && elapsed < LONGEST
    };
    while !choices.0.is_empty() && may_go_on(&bench) {
        if choices.0[0] < 0xf0 {
            recent = [recent[1], choices];
            step(&mut bench, &mut choices);
            continue;
        }
        // The last step or two again, from wherever they left the connection.
        let again = &recent[usize::from(choices.byte() & 1)..];
        for mut earlier in again.repeat((choices.byte() % 64).into()) {
            if may_go_on(&bench) {
                step(&mut bench, &mut earlier);
            }
        }
    }
    bench.finish();
}

fn step(bench: &mut Bench, choices: &mut Choices) {
    let byte = choices.byte();
    let (kind, joins_burst) = (byte >> 4, byte & 8 != 0);
    // Half of all steps are for the first live connection.
    let live = bench.infos.iter().position(Option::is_some);
    let index = (live.filter(|_| byte & 4 == 0)).unwrap_or(usize::from(byte) % PORTS);
    // The peer knows nothing of a connection whose SYN has not left.
    let is_known = |it: &Info| is_synchronized(it) || bench.output.starts_at(index, it.snd_nxt);
    let info = bench.infos[index].filter(is_known);
    let (setup, peer) = (&bench.setup, &mut bench.peers[index]);
    let frame = match kind {
        0..9 => peer.segment(setup, info, bench.now, kind < 4, choices),
        9 => peer.icmp(setup, info, choices),
        10 => peer::discovery(setup, byte & 1 != 0, choices.byte()),
        11..14 => {
            let unit = choices.pick(&[1000, 1000, 10_000, 10_000, 50, 500_000]);
            let span = Duration::from_micros(unit * u64::from(choices.byte()));
            return bench.wait(span, if joins_burst { 0 } else { 40 });
        }
        _ => {
            bench.deliver();
            let shortage = (choices.byte().into(), choices.pick(&[1024, 0, 1, 8]));
            bench.worker.device_mut().shortage = (byte & 1 != 0).then_some(shortage);
            if byte == 0xee {
                bench.worker.interrupt(bench.now);
            }
            return bench.settle();
        }
    };
    bench.queue(frame);
    if !joins_burst {
        bench.deliver();
    }
}
