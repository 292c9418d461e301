//! What a worker does for one connection: frames in, timers, frames out.

use std::collections::VecDeque;

use freshet_base::pool::ListPool;
use freshet_base::stats::{Counters, Distribution, Drops, Failure, Failures};
use freshet_base::timer::Time;
use freshet_tcp::{Allowance, Connection, Context, Info, Pools, Profile, Reader, State, Verdict};
use freshet_wire::{Datagram, Ethernet, Flags, Header, Protocol, Segment, Seq, checksum, icmp};

use super::settings::{Pass, Settings};
use super::{Result, failed, frames};

/// More steps than any script needs at one instant, or in one wait.
const PATIENCE: usize = 10_000;

pub struct Host {
    pub connection: Connection,
    pub listening: bool,
    /// Why the connection failed, until a call has reported that.
    pub error: Option<Failure>,
    pub inbox: Inbox,
    pub sent: VecDeque<(Time, Vec<u8>)>,
    /// What the connection is lent.
    pub lent: Lent,
    pass: Pass,
    v6: bool,
}

pub struct Lent {
    pub now: Time,
    pub counters: Counters,
    pub failures: Failures,
    rtt: Distribution,
    pub drops: Drops,
    profile: Profile,
    pools: Pools,
}

impl Lent {
    fn context(&mut self) -> Context<'_> {
        Context {
            now: self.now,
            profile: &self.profile,
            pools: &mut self.pools,
            counters: &mut self.counters,
            rtt: &mut self.rtt,
            drops: &mut self.drops,
        }
    }
}

/// Checks that every byte is the next of the peer's stream.
#[derive(Default)]
pub struct Inbox {
    pub unread: u32,
    next: Seq,
    opaque: bool,
    corrupt: bool,
}

impl Reader for Inbox {
    fn read(&mut self, bytes: &[u8], _: &mut Counters, _: &mut ListPool<u8>) {
        let len = bytes.len() as u32;
        self.corrupt |= !frames::payload(self.next.0, len).eq(bytes.iter().copied());
        self.next += len;
        self.unread += len;
    }

    fn opaque(&self) -> u64 {
        if self.opaque { u64::MAX } else { 0 }
    }

    fn skip(&mut self, len: u32, _: &mut Counters) {
        self.corrupt |= !self.opaque;
        self.next += len;
        self.unread += len;
    }
}

impl Host {
    pub fn new(settings: &Settings, pass: Pass) -> Self {
        let elapsed = (pass.start.0 / 1_000_000) as u32;
        let offset = pass.timestamp_offset.wrapping_sub(elapsed);
        let room = settings.pool_room;
        Self {
            connection: Connection::default(),
            listening: false,
            error: None,
            inbox: Inbox::default(),
            sent: VecDeque::new(),
            lent: Lent {
                now: pass.start,
                counters: Default::default(),
                failures: Default::default(),
                rtt: Default::default(),
                drops: Default::default(),
                profile: Profile::new(&settings.config, settings.mtu, settings.v6, offset),
                pools: Pools::with_room(1, room, room << 10).unwrap(),
            },
            pass,
            v6: settings.v6,
        }
    }

    pub fn info(&mut self) -> Info {
        self.connection.info(&self.lent.context())
    }

    pub fn connect(&mut self) {
        self.replace(Connection::connect(
            Seq(self.pass.local_isn),
            &self.lent.profile,
        ));
    }

    fn replace(&mut self, connection: Connection) {
        self.connection.release(&mut self.lent.pools);
        self.connection = connection;
        self.error = None;
    }

    /// Takes a frame. Returns whether it carried the SYN that the connection now counts from.
    pub fn receive(&mut self, frame: &[u8]) -> Result<bool> {
        let ip = Ethernet::parse(frame).and_then(|link| Datagram::parse(frame, &link).ok());
        let Some(ip) = ip.filter(|ip| ip.protocol != Protocol::TCP || ip.has_valid_checksum(frame))
        else {
            return failed("a sound frame was refused");
        };
        if ip.protocol != Protocol::TCP {
            return self.receive_icmp(frame, &ip).map(|()| false);
        }
        let Some(segment) = Segment::parse(ip.body(frame), ip.congested) else {
            return failed("a sound segment was refused");
        };
        let opened = self.receive_segment(&segment)?;
        if opened {
            self.inbox = Inbox {
                next: segment.seq + 1,
                opaque: self.pass.opaque,
                ..Inbox::default()
            };
        }
        match self.inbox.corrupt {
            true => failed("the application was given the wrong bytes"),
            false => Ok(opened),
        }
    }

    fn receive_segment(&mut self, segment: &Segment) -> Result<bool> {
        let before = self.connection.state();
        let (connection, cx) = (&mut self.connection, &mut self.lent.context());
        let verdict = match before {
            State::Closed => Verdict::Reopen,
            _ if self.pass.expecting
                && connection.expects(segment, cx.profile)
                && !connection.predicts(segment, cx.profile) =>
            {
                connection.handle_expected(segment, &mut self.inbox, cx);
                match cx.profile.config.stretch_acks {
                    true => Verdict::Taken,
                    false => Verdict::AnswerNow,
                }
            }
            _ => connection.handle_segment(segment, &mut self.inbox, cx),
        };
        let is_request = segment.flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        match verdict {
            Verdict::Reopen if self.listening && is_request => {
                let iss = Seq(self.pass.local_isn);
                self.replace(Connection::accept(iss, segment, &self.lent.profile));
                return Ok(true);
            }
            Verdict::Reopen | Verdict::Reset => {
                if let Some(reset) = Header::reset_for(segment) {
                    self.emit(&reset, 0);
                }
            }
            verdict => self.obey(verdict)?,
        }
        let after = self.connection.state();
        Ok(before == State::SynSent && !matches!(after, State::SynSent | State::Closed))
    }

    fn receive_icmp(&mut self, frame: &[u8], ip: &Datagram) -> Result<()> {
        match icmp::Message::parse(frame, ip) {
            Ok(icmp::Message::Error(problem, quote)) if quote.tuple == frames::route(self.v6).1 => {
                let cx = &mut self.lent.context();
                let verdict = self.connection.handle_icmp(problem, quote.seq, cx);
                self.obey(verdict)
            }
            other => failed(format!("the ICMP error was read as {other:?}")),
        }
    }

    fn obey(&mut self, verdict: Verdict) -> Result<()> {
        match verdict {
            Verdict::AnswerNow => return self.transmit(),
            Verdict::Failed(failure) => self.fail(failure),
            _ => {}
        }
        Ok(())
    }

    fn fail(&mut self, failure: Failure) {
        self.lent.failures[failure] += 1;
        self.error = Some(failure);
    }

    /// Sends all that the connection has to send.
    pub fn transmit(&mut self) -> Result<()> {
        for _ in 0..PATIENCE {
            let mut allowance = Allowance {
                segments: self.pass.segments,
                new_data: self.pass.segments,
                new_bytes: u32::MAX,
                fell_short: false,
            };
            let cx = &mut self.lent.context();
            let has_output = self.connection.has_output();
            let outgoing = has_output.then(|| self.connection.poll_transmit(&mut allowance, cx));
            let Some(outgoing) = outgoing.flatten() else {
                return Ok(());
            };
            outgoing.for_each_segment(|header, len| self.emit(header, len));
        }
        failed("the connection sends without end")
    }

    fn emit(&mut self, header: &Header, len: u32) {
        let (route, tuple) = frames::route(self.v6);
        let mut frame = vec![0; route.header_len() + header.wire_len() + len as usize];
        route.write_tcp(&mut frame, &tuple, header, |payload| {
            payload.fill(b'f');
            checksum::of(payload)
        });
        self.sent.push_back((self.lent.now, frame));
    }

    /// Moves the clock to the next deadline and runs it, unless that is later than `limit`.
    pub fn run_next_timer(&mut self, limit: Time) -> Result<bool> {
        let now = self.lent.now;
        let deadline = self.connection.deadline(now);
        let Some(due) = deadline
            .map(|tick| now.when(tick))
            .filter(|&due| due <= limit)
        else {
            return Ok(false);
        };
        self.lent.now = due;
        if let Some(failure) = self.connection.handle_timeout(&mut self.lent.context()) {
            self.fail(failure);
        }
        self.transmit()?;
        let next = self.connection.deadline(due);
        if next.is_some_and(|tick| due.when(tick) == due) || self.sent.len() > PATIENCE {
            return failed("a timer fires without end");
        }
        Ok(true)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.connection.release(&mut self.lent.pools);
        match self.lent.pools.lent() {
            0 => Ok(()),
            count => failed(format!("{count} things were never returned to their pools")),
        }
    }
}
