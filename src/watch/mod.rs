//! All that shows a run while it lasts: the terminal, the stream of seconds, metrics, the control
//! socket, the capture and the traces.

mod dashboard;
mod exposition;
mod keyboard;
mod lines;
mod metrics;
mod screen;
mod startup;
pub mod terminal;
mod view;
mod widgets;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use freshet_base::error::{Error, Result};
use freshet_base::figures::exact;
use freshet_monitor::capture::spool::{Delivery, Pace};
use freshet_monitor::capture::{Capture, CaptureSettings, Taps, TraceSettings, Tracing};
use freshet_monitor::sampling::{Observer, Step, Totals};
use freshet_report::console::Console;
use freshet_report::output::Output;
use freshet_scenario::Scenario;
use freshet_stats::{Change, Progress, Second, Trace};

use self::lines::{Line, Lines};
use self::metrics::Metrics;
pub use self::screen::Look;
use self::screen::Screen;
use crate::control::{self, Desk, Routes, Socket};

/// What the user asked to see. Its paths have been checked and its sockets bound.
#[derive(Default)]
pub struct Request {
    pub json_lines: Option<Output>,
    pub metrics: Option<TcpListener>,
    pub control: Option<Socket>,
    pub capture: Option<(Output, CaptureSettings)>,
    pub trace: Option<(Output, TraceSettings)>,
    /// The line per second, even in a terminal.
    pub plain: bool,
}

impl Request {
    pub fn outputs(&self) -> impl Iterator<Item = &Output> {
        let capture = self.capture.iter().map(|it| &it.0);
        (self.json_lines.iter().chain(capture)).chain(self.trace.iter().map(|it| &it.0))
    }
}

/// When dropped, it waits until the terminal has taken its text.
pub struct Watch {
    request: Request,
    pace: Pace,
    /// Before `screen`, so that the socket goes however long the terminal takes.
    routes: Option<Routes>,
    screen: Screen,
    metrics: Option<Metrics>,
    json_lines: Option<Lines>,
    capture: Option<Capture>,
    trace: Option<(Lines, Arc<Tracing>)>,
    /// For the runner to take, if the socket or the keys can give orders.
    pub desk: Option<Desk>,
    /// In a search, the number of the trial that is running.
    pub trial: Option<u64>,
}

impl Watch {
    /// Call it before DPDK starts, which borrows the standard streams.
    pub fn start(
        mut request: Request,
        scenario: &Scenario,
        (console, look): (Console, Look),
        pace: Pace,
        interrupt: &'static AtomicUsize,
    ) -> Result<Self> {
        let (remote, desk) = control::pair(interrupt);
        let keys = (pace == Pace::Clock).then(|| remote.clone());
        let mut screen = Screen::start(scenario, (console, look), pace, interrupt, keys)?;
        let socket = request.control.take();
        let routes = socket.map(|it| Routes::start(it, remote)).transpose()?;
        let metrics = request.metrics.take();
        let metrics = metrics.map(|it| Metrics::start(it, scenario)).transpose()?;
        if let Some(metrics) = &metrics {
            screen.notice(&format!(
                "metrics are at http://{}/metrics",
                metrics.address
            ));
        }
        Ok(Self {
            request,
            pace,
            desk: (routes.is_some() || screen.has_keys).then_some(desk),
            routes,
            screen,
            metrics,
            json_lines: None,
            capture: None,
            trace: None,
            trial: None,
        })
    }

    /// Call it once the devices are open, so that a run that cannot start empties no file.
    pub fn open_files(&mut self, scenario: &Scenario) -> Result<()> {
        if let Some(output) = self.request.json_lines.take() {
            self.json_lines = Some(Lines::start(output, self.pace)?);
        }
        if let Some((output, settings)) = self.request.capture.take() {
            let (name, file) = output.into_stream()?;
            self.capture = Some(Capture::start(name, file, settings, scenario, self.pace)?);
        }
        if let Some((output, settings)) = self.request.trace.take() {
            let tracing = Arc::new(Tracing::new(settings, scenario));
            // It is written after the run, so it can wait for its reader.
            self.trace = Some((Lines::start(output, Pace::Reader)?, tracing));
        }
        Ok(())
    }

    pub fn headline(&mut self, text: String) {
        self.screen.headline(text);
    }

    /// Gives the terminal back and ends the files. `notes` is told what they lack. It is an error
    /// if one could not be written.
    pub fn finish(&mut self, traces: &[Trace], notes: &mut Vec<String>) -> Result<()> {
        notes.extend(self.screen.close());
        let mut deliveries: Vec<Delivery> = Vec::new();
        deliveries.extend(self.json_lines.take().map(|it| it.finish("record")));
        deliveries.extend(self.capture.take().map(Capture::finish));
        if let Some((mut lines, _)) = self.trace.take() {
            traces.iter().for_each(|trace| lines.post(trace));
            notes.extend(omissions(traces));
            deliveries.push(lines.finish("connection"));
        }
        notes.extend(deliveries.iter().filter_map(Delivery::note));
        let failure = deliveries.iter().find(|it| it.failed);
        (failure.and_then(Delivery::note)).map_or(Ok(()), |note| Err(Error::Machine(note)))
    }
}

fn omissions(traces: &[Trace]) -> Option<String> {
    let kept: u64 = traces.iter().map(|it| it.events.len() as u64).sum();
    match traces.iter().map(|it| it.events_omitted).sum() {
        _ if traces.is_empty() => Some("--trace found no connection to follow".into()),
        0 => None,
        omitted => Some(format!(
            "--trace kept {} of {} events, spread over each connection's life: \
             --trace-events keeps more",
            exact(kept),
            exact(kept + omitted)
        )),
    }
}

impl Observer for Watch {
    fn taps(&self) -> Taps {
        Taps {
            capture: self.capture.as_ref().map(Capture::recorders),
            trace: self.trace.as_ref().map(|it| it.1.clone()),
        }
    }

    fn step(&mut self, step: Step) {
        self.screen.step(step);
    }

    fn notice(&mut self, line: &str) {
        self.screen.notice(line);
    }

    fn started(&mut self) {
        self.screen.started();
    }

    fn changed(&mut self, change: &Change) {
        self.screen.changed(change);
    }

    fn progress(&mut self, progress: &Progress) {
        self.screen.progress(progress);
    }

    fn second(&mut self, second: &Second, totals: &[Totals]) {
        let trial = self.trial;
        self.screen.second(second, totals);
        if let Some(metrics) = &self.metrics {
            metrics.publish(trial, second, totals);
        }
        if let Some(routes) = &self.routes {
            routes.publish(second, totals);
        }
        if let Some(lines) = &mut self.json_lines {
            let second = second.clone();
            lines.post(&Line { trial, second });
        }
    }
}
