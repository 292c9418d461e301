//! Any of the applications, in the room that a connection has for one.

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Now, Tick};
use freshet_tcp::Connection;

use super::application::{Application, Conditions, Context, Need, Outcome};
use super::bulk::Bulk;
use super::player::Player;
use super::requester::Requester;
use super::responder::Responder;
use super::socket::Socket;
use super::workload::{Part, Workload};

/// The variants are packed, so that with its tag this is 18 bytes.
#[derive(Debug, Clone, Copy)]
pub enum Session {
    Bulk(Bulk),
    Requester(Requester),
    Responder(Responder),
    Player(Player),
}

impl Session {
    /// `start` is when the connection was due to open.
    #[inline(always)]
    pub fn new(workload: &Workload, start: Micros) -> Self {
        match workload.part {
            Part::Sender | Part::Receiver => Self::Bulk(Bulk::new(start)),
            Part::Requester => Self::Requester(Requester::new(start)),
            Part::Responder => Self::Responder(Responder::NEW),
            Part::Player => Self::Player(Player::new(start)),
        }
    }

    /// Gives a new session its number and its conversation, where [`Workload::tells_apart`] holds.
    pub fn begin(&mut self, conversation: u32, cx: &mut Context) {
        if let Self::Player(player) = self {
            player.take_up(conversation, cx.workload);
        }
        cx.number_connection();
    }
}

/// Makes the same call on whichever application a session is.
macro_rules! dispatch {
    ($session:ident.$($call:tt)*) => {
        match $session {
            Session::Bulk(it) => it.$($call)*,
            Session::Requester(it) => it.$($call)*,
            Session::Responder(it) => it.$($call)*,
            Session::Player(it) => it.$($call)*,
        }
    };
}

/// Evaluates `$body` with `$A` as the type of a workload's application. So code that is generic over
/// it chooses once, and not at each call.
#[macro_export]
macro_rules! with_application {
    ($workload:expr, $A:ident => $body:expr) => {
        match $workload.part {
            _ if $workload.runs_as_any => {
                type $A = $crate::Session;
                $body
            }
            $crate::Part::Sender | $crate::Part::Receiver => {
                type $A = $crate::Bulk;
                $body
            }
            $crate::Part::Requester => {
                type $A = $crate::Requester;
                $body
            }
            $crate::Part::Responder => {
                type $A = $crate::Responder;
                $body
            }
            $crate::Part::Player => {
                type $A = $crate::Player;
                $body
            }
        }
    };
}

impl Application for Session {
    const MAY_FALL_BEHIND: bool = true;
    const IS_ANY: bool = true;
    #[inline(always)]
    fn of(session: &mut Session) -> Option<&mut Self> {
        Some(session)
    }

    #[inline(always)]
    fn on_data(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        dispatch!(self.on_data(bytes, cx))
    }

    #[inline(always)]
    fn is_behind(&self) -> bool {
        dispatch!(self.is_behind())
    }

    fn opaque(&self) -> u64 {
        dispatch!(self.opaque())
    }

    fn on_skipped(&mut self, len: u32, cx: &mut Context) -> Result<(), Failure> {
        dispatch!(self.on_skipped(len, cx))
    }

    #[inline(always)]
    fn poll(
        &mut self,
        socket: &mut Socket,
        conditions: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure> {
        dispatch!(self.poll(socket, conditions, cx))
    }

    #[inline(always)]
    fn deadline(&self) -> Option<Tick> {
        dispatch!(self.deadline())
    }

    fn reads_to_close(&self) -> bool {
        dispatch!(self.reads_to_close())
    }

    fn expects_reset(&self, socket: &Socket, workload: &Workload) -> bool {
        dispatch!(self.expects_reset(socket, workload))
    }

    #[inline(always)]
    fn on_close(&mut self, socket: &Socket, cx: &mut Context) -> Outcome {
        dispatch!(self.on_close(socket, cx))
    }

    #[inline(always)]
    fn is_transfer(&self) -> bool {
        dispatch!(self.is_transfer())
    }

    #[inline(always)]
    fn start(&self) -> Option<Micros> {
        dispatch!(self.start())
    }

    fn waited(&self, now: &Now) -> Option<u64> {
        dispatch!(self.waited(now))
    }

    fn is_amid_message(&self, connection: &Connection) -> bool {
        dispatch!(self.is_amid_message(connection))
    }

    fn transaction_age(&self, now: &Now) -> Option<u64> {
        dispatch!(self.transaction_age(now))
    }

    #[inline(always)]
    fn awaits_start(&self) -> bool {
        dispatch!(self.awaits_start())
    }

    #[inline(always)]
    fn set_age(&mut self, micros: u32) {
        dispatch!(self.set_age(micros))
    }

    #[inline(always)]
    fn set_held(&mut self, is_held: bool, workload: &mut Workload, now: &Now) {
        dispatch!(self.set_held(is_held, workload, now))
    }

    fn excuse(&mut self, micros: u32, now: &Now) {
        dispatch!(self.excuse(micros, now))
    }
}
