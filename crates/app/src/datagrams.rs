//! What UDP flows say: [streams](stream), [requests and responses](exchange), and scripts.
//!
//! Nothing is sent again, so there is no queue: a flow writes each datagram straight into its frame.

mod exchange;
mod receiver;
mod sender;
mod stream;

use std::time::Duration;

use freshet_base::stats::Failure;
use freshet_base::timer::Tick;
use freshet_stats::End;
use freshet_wire::checksum;

pub use self::exchange::DatagramExchange;
pub use self::receiver::StreamReceiver;
pub(super) use self::receiver::Window;
pub use self::sender::StreamSender;
pub(super) use self::stream::Tally;
use super::application::{Context, Ending};
use super::message::Message;

/// One UDP flow's part in a workload, as a state machine with no I/O. It has 17 bytes.
pub trait DatagramApplication {
    /// A datagram has come. It is polled next.
    fn on_datagram(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure>;

    fn poll(&mut self, outlet: &mut impl Outlet, ending: Ending, cx: &mut Context) -> Next;

    /// Its end is being counted.
    fn on_close(&mut self, cx: &mut Context);

    /// Whether a server may give its place to a new flow, and count it as complete.
    fn is_expendable(&self, _cx: &Context) -> bool {
        false
    }

    /// As [`Application::awaits_start`](super::Application::awaits_start).
    fn awaits_start(&self) -> bool {
        false
    }

    /// As [`Application::set_age`](super::Application::set_age).
    fn set_age(&mut self, _micros: u32) {}

    /// Whether a datagram begins another flow with the same tuple.
    fn is_superseded_by(&self, _bytes: &[u8]) -> bool {
        false
    }
}

/// Where a flow's datagrams go.
pub trait Outlet {
    /// Whether the workload may send a datagram now, by its turn, by pacing and by the device.
    fn is_open(&mut self) -> bool;

    /// Whether the request rate allows a new transaction.
    fn may_start(&self) -> bool;

    /// Sends one of `len` bytes, if the device has room. `fill` writes them and returns their sum.
    fn send(&mut self, len: usize, fill: impl FnOnce(&mut [u8]) -> u64);

    /// Returns whether the device had room.
    fn send_bytes(&mut self, bytes: &[u8]) -> bool {
        let mut is_sent = false;
        self.send(bytes.len(), |out| {
            is_sent = true;
            out.copy_from_slice(bytes);
            checksum::of(out)
        });
        is_sent
    }
}

/// What a flow needs once it has been polled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Turn,
    /// A datagram, or else to be polled at this time.
    Until(Tick),
    /// It is over, but it keeps its place until this time, to answer a repeated question.
    Linger(Tick),
    Ended(End),
}

/// How long a client waits for an answer unless it is told, and a server for its client.
pub(super) fn patience(is_client: bool, longest_pause: Duration) -> Duration {
    // Their clocks wrap after 71 minutes.
    longest_pause.min(Duration::from_secs(3600))
        + Duration::from_secs(if is_client { 1 } else { 30 })
}

impl Context<'_> {
    #[inline(always)]
    pub(super) fn count_sent(&mut self, len: usize) {
        self.stats.counters.datagrams_sent += 1;
        self.stats.counters.datagram_bytes_sent += len as u64;
    }

    /// An awaited datagram shows that the `unanswered` bytes before it have arrived.
    #[inline(always)]
    pub(super) fn count_heard(&mut self, len: usize, unanswered: u32) {
        let counters = &mut self.stats.counters;
        counters.datagrams_received += 1;
        counters.datagrams_accounted += u64::from(self.workload.is_client);
        counters.bytes_received += len as u64;
        counters.bytes_acked += u64::from(unanswered);
    }

    #[cold]
    pub(super) fn count_unawaited(&mut self) -> Result<(), Failure> {
        self.stats.counters.datagrams_duplicated += 1;
        Ok(())
    }

    /// When a flow that has `waited` so many microseconds for its peer gives up, unless that is now.
    #[inline(always)]
    pub(super) fn gives_up_at(&self, waited: u32) -> Option<Tick> {
        let waited = waited.saturating_sub(self.side.lateness(self.flow));
        let left = self.workload.patience_micros.saturating_sub(waited.into());
        (left > 0).then(|| self.now.tick_after(left))
    }

    /// What a client needs that has `waited` for an answer.
    #[inline(always)]
    pub(super) fn await_answer(&mut self, waited: u32) -> Next {
        self.gives_up_at(waited)
            .map(Next::Until)
            .unwrap_or_else(|| {
                self.stats.counters.datagrams_lost += 1;
                self.stats.counters.datagrams_accounted += 1;
                Next::Ended(End::Failed(Failure::ResponseTimeout))
            })
    }
}

/// Fills `out` with `head`, and then with `message` from the same place on. Returns its sum.
#[inline(always)]
fn fill<const N: usize>(out: &mut [u8], head: [u8; N], message: &Message, salt: u32) -> u64 {
    out[..N].copy_from_slice(&head);
    checksum::of(&head) + checksum::shifted(message.copy_all(N as u64, salt, &mut out[N..]), N)
}
