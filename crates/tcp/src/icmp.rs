//! ICMP errors about a connection (RFC 9293 3.9.2.2, RFC 5927, RFC 1191, RFC 6633).

use freshet_base::stats::{DropReason, Failure};
use freshet_wire::icmp::Problem;
use freshet_wire::{Seq, mss};

use super::connection::{Connection, State, Status};
use super::context::{Context, Profile};
use super::input::Verdict;

impl Connection {
    /// RFC 5927 4.1: an error is believed only if it quotes data that is in flight.
    pub fn is_in_flight(&self, seq: Seq) -> bool {
        self.state != State::Closed && seq.is_within(self.snd_una, self.snd_nxt)
    }

    /// Takes an error that quotes the segment sent at `seq`.
    pub fn handle_icmp(&mut self, problem: Problem, seq: Seq, cx: &mut Context) -> Verdict {
        if problem == Problem::SourceQuench && !cx.profile.config.source_quench {
            cx.drops[DropReason::SourceQuench] += 1;
            return Verdict::Taken;
        }
        if !self.is_in_flight(seq) {
            cx.drops[DropReason::OutOfWindow] += 1;
            return Verdict::Taken;
        }
        cx.counters.icmp_errors += 1;
        match problem {
            Problem::Refused if self.state == State::SynSent => {
                self.enter_closed();
                return Verdict::Failed(Failure::Refused);
            }
            // RFC 5927 5.2: once a connection is synchronized, even a hard error is soft.
            Problem::Refused | Problem::HostUnreachable => self.note_soft(Status::HOST_UNREACHABLE),
            Problem::NetworkUnreachable => self.note_soft(Status::NETWORK_UNREACHABLE),
            Problem::SourceQuench => {
                self.cwnd = self.smss();
                self.growth = self.flight();
            }
            Problem::TooBig(mtu) => {
                if self.limit_mtu(mtu, cx.profile) {
                    cx.counters.mtu_reductions += 1;
                    if self.was_established() {
                        self.recover(cx, |sender| sender.resend_everything());
                    }
                }
            }
        }
        Verdict::AnswerNow
    }

    /// Fits later segments to a path's MTU. Returns whether they are now smaller. The congestion
    /// window keeps its number of segments (RFC 5681 3.1).
    pub fn limit_mtu(&mut self, mtu: u16, profile: &Profile) -> bool {
        let mss = mss(profile.v6, mtu);
        let smss = match self.state {
            // Options are taken off when they have been agreed.
            State::SynSent => mss,
            _ => self.smss_for(mss),
        };
        if smss >= self.smss {
            return false;
        }
        self.cwnd = (u64::from(self.cwnd) * u64::from(smss) / u64::from(self.smss)) as u32;
        self.smss = smss;
        true
    }

    fn note_soft(&mut self, error: Status) {
        self.status -= Status::HOST_UNREACHABLE | Status::NETWORK_UNREACHABLE;
        self.status |= error;
    }
}
