//! How a run is told things while it lasts.
//!
//! The socket's routes and the live view's keys each hold a [`Remote`]. It leaves orders at the
//! [`Desk`], where the run's supervisor carries them out or refuses them, and posts how the run stands.

mod order;
mod routes;
mod socket;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crossbeam::channel::{Receiver, Sender, unbounded};
use freshet_base::error::{Error, Result};
use freshet_scenario::Level;
use freshet_stats::{Change, Phase};
use serde::Serialize;
use tokio::sync::oneshot;

pub use self::order::{Order, main_kind};
pub use self::routes::{LOAD, Routes, STATUS, STOP};
pub use self::socket::Socket;

/// Where a run is now.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Standing {
    pub phase: Phase,
    /// Since the load started.
    pub seconds: f64,
    /// What is asked.
    pub load: Level,
    /// How many have been made.
    pub changes: usize,
}

impl Standing {
    /// Refuses a change, unless the load is running.
    pub fn check(&self) -> Result<()> {
        let problem = match self.phase {
            Phase::RampUp | Phase::Sustain => return Ok(()),
            Phase::Init => "the load has not started yet",
            Phase::RampDown | Phase::Finished => OVER,
        };
        Err(Error::Usage(problem.into()))
    }
}

const OVER: &str = "the load is over, and the run is ending";

#[derive(Default)]
struct Board {
    standing: Standing,
    /// The last order's, if it was refused, and when.
    refusal: Option<(String, Instant)>,
}

/// The lock is held only to copy a value in or out.
#[derive(Clone, Default)]
struct SharedBoard(Arc<Mutex<Board>>);

impl SharedBoard {
    fn lock(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// `interrupt` counts signals.
pub fn pair(interrupt: &'static AtomicUsize) -> (Remote, Desk) {
    let ((sender, orders), board) = (unbounded(), SharedBoard::default());
    let remote = Remote {
        orders: sender.clone(),
        board: board.clone(),
        interrupt,
    };
    let desk = Desk {
        orders,
        _sender: sender,
        board,
    };
    (remote, desk)
}

#[derive(Clone)]
pub struct Remote {
    orders: Sender<Pending>,
    board: SharedBoard,
    interrupt: &'static AtomicUsize,
}

impl Remote {
    pub fn standing(&self) -> Standing {
        self.board.lock().standing
    }

    /// Why the last order was refused, if it was, and when.
    pub fn refusal(&self) -> Option<(String, Instant)> {
        self.board.lock().refusal.clone()
    }

    /// The order is given at once, whether or not its answer is awaited.
    pub fn order(&self, order: Order) -> impl Future<Output = Result<Change>> + use<> {
        let (reply, answer) = oneshot::channel();
        let board = self.board.clone();
        let pending = Pending {
            order,
            reply,
            board,
        };
        match self.standing().check() {
            Ok(()) => _ = self.orders.send(pending),
            // Nobody may be at the desk.
            Err(refusal) => pending.answer(Err(refusal)),
        }
        async { (answer.await).unwrap_or_else(|_| Err(Error::Usage(OVER.into()))) }
    }

    /// As the first Ctrl-C, however often it is called.
    pub fn stop(&self) {
        self.interrupt.fetch_max(1, Relaxed);
    }
}

/// An order that has yet to be answered.
pub struct Pending {
    pub order: Order,
    reply: oneshot::Sender<Result<Change>>,
    board: SharedBoard,
}

impl Pending {
    pub fn answer(self, answer: Result<Change>) {
        let refusal = answer.as_ref().err();
        self.board.lock().refusal = refusal.map(|it| (it.to_string(), Instant::now()));
        // A key's answer is not awaited.
        let _ = self.reply.send(answer);
    }
}

/// When it is dropped the run has finished, and the orders that wait are refused.
pub struct Desk {
    pub orders: Receiver<Pending>,
    /// It keeps `orders` open, whether or not a remote is left.
    _sender: Sender<Pending>,
    board: SharedBoard,
}

impl Desk {
    pub fn post(&self, standing: Standing) {
        self.board.lock().standing = standing;
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        self.board.lock().standing.phase = Phase::Finished;
    }
}
