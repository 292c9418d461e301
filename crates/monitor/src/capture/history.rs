//! The events of one traced connection.

use freshet_base::timer::Time;
use freshet_stats::{EventKind, TraceEvent};
use freshet_tcp::{Info, State};
use freshet_wire::{Flags, Segment, Seq};

use super::decimated::Decimated;

/// No window is this large (RFC 7323 2.3), so nor is a threshold that bounds one. In the handshake
/// the threshold is not yet set, and reads zero.
const UNBOUNDED: u32 = 1 << 30;
/// The class of SYNs, FINs and resets, after one for each kind of event.
const CONTROL: u8 = 3;

/// What a trace keeps of a segment.
#[derive(Debug, Clone, Copy)]
pub struct SegmentSummary {
    pub is_sent: bool,
    pub flags: Flags,
    pub seq: Seq,
    ack: Seq,
    len: u32,
    sequence_len: u32,
}

impl SegmentSummary {
    pub fn new(segment: &Segment, is_sent: bool) -> Self {
        Self {
            is_sent,
            flags: segment.flags(),
            seq: segment.seq(),
            ack: segment.ack(),
            len: segment.payload.len() as u32,
            sequence_len: segment.sequence_len(),
        }
    }
}

/// One direction's sequence numbers, counted from its SYN.
#[derive(Debug, Default)]
struct Stream {
    first: Option<Seq>,
    /// Past the highest that has been seen.
    end: u64,
}

impl Stream {
    fn offset(&self, seq: Seq) -> u64 {
        self.first.map_or(0, |first| {
            let ahead = (seq - (first + self.end as u32)) as i32;
            self.end.saturating_add_signed(ahead.into())
        })
    }
}

struct Event {
    at: Time,
    kind: EventKind,
    flags: Flags,
    seq: u64,
    len: u32,
    ack: u64,
    info: Info,
}

pub struct History {
    ours: Stream,
    theirs: Stream,
    last: Info,
    events: Decimated<Event, { CONTROL as usize + 1 }>,
}

impl History {
    pub fn new(room: usize, info: Info) -> Self {
        Self {
            ours: Stream::default(),
            theirs: Stream::default(),
            last: info,
            events: Decimated::new(room),
        }
    }

    /// `info` is `None` once the worker has let the connection go.
    pub fn add(&mut self, at: Time, segment: &SegmentSummary, info: Option<Info>) {
        self.last = info.unwrap_or(Info {
            state: State::Closed,
            snd_una: self.last.snd_nxt,
            ..self.last
        });
        let (own, other) = match segment.is_sent {
            true => (&mut self.ours, &self.theirs),
            false => (&mut self.theirs, &self.ours),
        };
        if segment.flags.contains(Flags::SYN) {
            own.first.get_or_insert(segment.seq);
        }
        let seq = own.offset(segment.seq);
        let kind = match segment.is_sent {
            true if segment.sequence_len > 0 && seq < own.end => EventKind::Retransmitted,
            true => EventKind::Sent,
            false => EventKind::Received,
        };
        if segment.sequence_len > 0 {
            own.end = own.end.max(seq + u64::from(segment.sequence_len));
        }
        let has_ack = segment.flags.contains(Flags::ACK);
        let event = Event {
            at,
            kind,
            flags: segment.flags,
            seq,
            len: segment.len,
            ack: if has_ack {
                other.offset(segment.ack)
            } else {
                0
            },
            info: self.last,
        };
        let is_control = (segment.flags).intersects(Flags::SYN | Flags::FIN | Flags::RST);
        (self.events).push(if is_control { CONTROL } else { kind as u8 }, event);
    }

    pub fn has_ended(&self) -> bool {
        self.last.state == State::Closed
    }

    pub fn omitted(&self) -> u64 {
        self.events.omitted()
    }

    pub fn into_events(self, start: Time) -> Vec<TraceEvent> {
        let describe = |event: Event| TraceEvent {
            time: (event.at - start).as_nanos() as f64 / 1e9,
            kind: event.kind,
            flags: letters(event.flags),
            seq: event.seq,
            len: event.len,
            ack: event.ack,
            state: state_name(event.info.state).into(),
            cwnd: event.info.cwnd,
            ssthresh: Some(event.info.ssthresh).filter(|it| (1..UNBOUNDED).contains(it)),
            srtt_us: event.info.srtt,
            rto_us: event.info.rto,
            flight: event.info.snd_nxt - event.info.snd_una,
            peer_window: event.info.snd_wnd,
        };
        self.events.into_items().map(describe).collect()
    }
}

fn letters(flags: Flags) -> String {
    let all = [
        (Flags::SYN, 'S'),
        (Flags::FIN, 'F'),
        (Flags::RST, 'R'),
        (Flags::PSH, 'P'),
        (Flags::ACK, 'A'),
        (Flags::ECE, 'E'),
        (Flags::CWR, 'W'),
    ];
    let set = all.into_iter().filter(|it| flags.contains(it.0));
    set.map(|it| it.1).collect()
}

fn state_name(state: State) -> &'static str {
    match state {
        State::Closed => "closed",
        State::SynSent => "syn_sent",
        State::SynReceived => "syn_received",
        State::Established => "established",
        State::FinWait1 => "fin_wait_1",
        State::FinWait2 => "fin_wait_2",
        State::CloseWait => "close_wait",
        State::Closing => "closing",
        State::LastAck => "last_ack",
        State::TimeWait => "time_wait",
    }
}

#[cfg(test)]
mod tests;
