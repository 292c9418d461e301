//! The thread that writes for a person, so that a stopped terminal or a full pipe holds up no run.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};
use freshet_base::error::{Error, Result};
use freshet_base::figures::counted;
use freshet_monitor::capture::spool::{Outbox, POLL_INTERVAL, Pace, spawn};
use freshet_monitor::sampling::{Observer, Step, Totals};
use freshet_report::console::{Console, harmless};
use freshet_report::progress::Ticker;
use freshet_scenario::Scenario;
use freshet_stats::{Change, Progress, Second};
use ratatui_core::buffer::Buffer;

use super::dashboard::{Dashboard, Steering};
use super::startup::Startup;
use super::{keyboard, terminal, view};
use crate::control::{Order, Remote};

/// Between drawings. A run that is shorter never takes the screen.
const FRAME: Duration = Duration::from_millis(250);
/// Between looks at the keyboard.
const KEY_INTERVAL: Duration = Duration::from_millis(20);
const SECOND: Duration = Duration::from_secs(1);

/// How a run's seconds are shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Look {
    /// The live view, or lines if there is no terminal for it.
    View,
    Lines,
    Nothing,
}

enum Message {
    Step(Step),
    Notice(String),
    Line(String),
    Started,
    Second(Box<Second>, Vec<Totals>),
}

pub struct Screen {
    look: Look,
    pub has_keys: bool,
    ticker: Ticker,
    outbox: Option<Outbox<Message>>,
    thread: Option<JoinHandle<()>>,
}

impl Screen {
    /// The live view's keys work the `remote`, if there is one.
    pub fn start(
        scenario: &Scenario,
        (console, mut look): (Console, Look),
        pace: Pace,
        interrupt: &'static AtomicUsize,
        remote: Option<Remote>,
    ) -> Result<Self> {
        let own = |console: Console| {
            let failed = |error| Error::Machine(format!("cannot write to the terminal: {error}"));
            console.duplicate().map_err(failed)
        };
        let (text, notices) = (own(console)?, own(Console::Stderr)?);
        match look {
            Look::View if terminal::is_ours(&text) => terminal::guard()?,
            Look::View => look = Look::Lines,
            _ => {}
        }
        let remote = remote.filter(|_| look == Look::View);
        let has_keys = remote.is_some();
        let painter = Painter {
            remote,
            text,
            notices,
            interrupt,
            dashboard: (look == Look::View).then(|| Dashboard::new(scenario, pace)),
            startup: None,
            said: String::new(),
            has_started: false,
        };
        let (outbox, inbox) = Outbox::new(pace);
        Ok(Self {
            look,
            has_keys,
            ticker: Ticker::new(scenario),
            outbox: Some(outbox),
            thread: Some(spawn("screen", move || painter.run(&inbox))?),
        })
    }

    pub fn headline(&mut self, text: String) {
        self.post(Message::Line(text));
    }

    /// Waits a moment for the last text. Returns a note if lines were lost.
    pub fn close(&mut self) -> Option<String> {
        let lost = self.outbox.take()?.lost;
        let began = Instant::now();
        while self.thread.as_ref().is_some_and(|it| !it.is_finished()) && began.elapsed() < SECOND {
            std::thread::sleep(POLL_INTERVAL / 4);
        }
        let lines = counted(lost, "line");
        (lost > 0 && self.look == Look::Lines)
            .then(|| format!("the text lacks {lines}: its reader did not keep up"))
    }

    fn post(&mut self, message: Message) {
        if let Some(outbox) = &mut self.outbox {
            outbox.post(message);
        }
    }
}

impl Observer for Screen {
    fn step(&mut self, step: Step) {
        self.post(Message::Step(step));
    }

    fn notice(&mut self, line: &str) {
        self.post(Message::Notice(line.into()));
    }

    fn started(&mut self) {
        self.post(Message::Started);
    }

    fn changed(&mut self, change: &Change) {
        if self.look == Look::Lines {
            let load = freshet_report::figures::level(&change.load.into());
            let line = format!("the load is changed at {:.3} s to {load}", change.seconds);
            self.post(Message::Notice(line));
        }
    }

    fn progress(&mut self, progress: &Progress) {
        if self.look == Look::Lines {
            let line = self.ticker.line(progress);
            self.post(Message::Line(line));
        }
    }

    fn second(&mut self, second: &Second, totals: &[Totals]) {
        self.ticker.note(second);
        if self.look == Look::View {
            self.post(Message::Second(Box::new(second.clone()), totals.to_vec()));
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.outbox = None;
        self.thread.take().map(JoinHandle::join);
    }
}

struct Painter {
    text: File,
    notices: File,
    interrupt: &'static AtomicUsize,
    /// Only with the live view.
    dashboard: Option<Dashboard>,
    /// Only with the live view of a run in real time.
    remote: Option<Remote>,
    startup: Option<Startup>,
    /// What was last said of the start-up's step.
    said: String,
    has_started: bool,
}

impl Painter {
    fn run(mut self, inbox: &Receiver<Message>) {
        let period = if self.dashboard.is_some() {
            FRAME
        } else {
            SECOND
        };
        let mut due = Instant::now() + period;
        loop {
            let wake = match keyboard::is_taken() {
                true => due.min(Instant::now() + KEY_INTERVAL),
                false => due,
            };
            match inbox.recv_deadline(wake) {
                Ok(message) => self.take(message),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if self.heed_keys() {
                // By then the order has its answer.
                due = due.min(Instant::now() + KEY_INTERVAL);
            }
            if Instant::now() >= due {
                self.show_startup();
                self.show_view();
                due = Instant::now() + period;
            }
        }
        self.clear_startup();
        terminal::leave();
    }

    fn take(&mut self, message: Message) {
        self.clear_startup();
        match (message, &mut self.dashboard) {
            (Message::Step(step), _) => self.startup = Some(Startup::new(step)),
            (Message::Line(line), _) => put(&self.text, &(harmless(&line) + "\n")),
            (Message::Notice(line), dashboard) => {
                put(&self.notices, &(harmless(&line) + "\n"));
                dashboard
                    .iter_mut()
                    .for_each(|it| it.notice.clone_from(&line));
            }
            (Message::Started, _) => (self.startup, self.has_started) = (None, true),
            (Message::Second(second, totals), Some(dashboard)) => dashboard.add(*second, totals),
            (Message::Second(..), None) => {}
        }
    }

    /// Returns whether any gave an order. Text that merely holds a key, as if pasted, gives none.
    fn heed_keys(&self) -> bool {
        let Some(remote) = &self.remote else {
            return false;
        };
        let order = |key| match key {
            b'+' => Some(Order::More),
            b'-' => Some(Order::Less),
            _ => None,
        };
        let orders: Option<Vec<_>> = keyboard::read().into_iter().map(order).collect();
        let orders = orders.unwrap_or_default();
        // The view shows what came of it.
        orders.iter().for_each(|&order| drop(remote.order(order)));
        !orders.is_empty()
    }

    /// In a terminal, one line that is written over. Elsewhere, a line when there is news.
    fn show_startup(&mut self) {
        let Some(startup) = &self.startup else { return };
        let (text, elapsed) = (startup.text(), startup.elapsed());
        if self.dashboard.is_some() && terminal::is_ours(&self.text) {
            let width = usize::from(terminal::area(&self.text).width) - 1;
            let line = format!("{text} ({} s)", elapsed.as_secs());
            put(&self.text, &format!("{line:.width$}\x1b[K\r"));
            self.said = text;
        } else if self.dashboard.is_none() && elapsed >= SECOND && text != self.said {
            // These two announce themselves.
            if !matches!(startup.step, Step::Links | Step::Date) {
                put(&self.text, &format!("{text}\n"));
            }
            self.said = text;
        }
    }

    fn clear_startup(&mut self) {
        if self.dashboard.is_some() && !std::mem::take(&mut self.said).is_empty() {
            put(&self.text, "\x1b[K");
        }
    }

    fn show_view(&mut self) {
        if let Some(dashboard) = self.dashboard.as_mut().filter(|_| self.has_started) {
            dashboard.signals = self.interrupt.load(Relaxed);
            dashboard.steering = self.remote.as_ref().map(Steering::of);
            let mut buffer = Buffer::empty(terminal::area(&self.text));
            view::render(dashboard, &mut buffer);
            terminal::draw(&self.text, &buffer);
            if self.remote.is_some() {
                terminal::take_keyboard();
            }
        }
    }
}

/// The run and its result matter more than the commentary.
fn put(mut file: &File, text: &str) {
    let _ = file.write_all(text.as_bytes());
}
