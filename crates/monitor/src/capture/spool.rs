//! A thread that writes records to a file, so that a slow or full one holds up nobody else.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use freshet_base::error::{Error, Result};
use freshet_base::figures::{counted, exact};

/// Between looks at something that gives no signal.
pub const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Who gives way when a reader is slow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// The run is in real time, so what cannot be written in time is lost.
    Clock,
    /// The run is in virtual time, so it waits for as long as the reader moves.
    Reader,
}

impl Pace {
    /// How long a reader may stand still, or in real time go on after the run.
    pub const PATIENCE: Duration = Duration::from_secs(3);
}

/// A bounded queue to another thread, which counts what it had no room for.
pub struct Outbox<T> {
    sender: Sender<T>,
    pace: Pace,
    is_stuck: bool,
    pub lost: u64,
}

impl<T> Outbox<T> {
    pub fn new(pace: Pace) -> (Self, Receiver<T>) {
        /// Over an hour, at one a second.
        const ROOM: usize = 4096;
        let (sender, receiver) = bounded(ROOM);
        let outbox = Self {
            sender,
            pace,
            is_stuck: false,
            lost: 0,
        };
        (outbox, receiver)
    }

    pub fn post(&mut self, item: T) {
        self.is_stuck = match self.pace == Pace::Reader && !self.is_stuck {
            true => self.sender.send_timeout(item, Pace::PATIENCE).is_err(),
            false => self.sender.try_send(item).is_err(),
        };
        self.lost += u64::from(self.is_stuck);
    }
}

#[derive(Default)]
struct SpoolStatus {
    /// Whole records in the file.
    records: AtomicU64,
    bytes: AtomicU64,
    error: OnceLock<io::Error>,
}

/// The thread's end. After an error it discards what it is given.
pub struct Sink {
    file: File,
    /// Records that go in one write, how many they are, and the most bytes for that.
    batch: Vec<u8>,
    batched: u64,
    batch_limit: usize,
    status: Arc<SpoolStatus>,
}

impl Sink {
    /// What is not a record, and so is not counted.
    pub fn put_header(&mut self, header: &[u8]) {
        self.batch.extend_from_slice(header);
        self.flush();
    }

    pub fn put(&mut self, record: &[u8]) {
        if self.batch.len() + record.len() > self.batch_limit {
            self.flush();
        }
        self.batch.extend_from_slice(record);
        self.batched += 1;
    }

    pub fn has_failed(&self) -> bool {
        self.status.error.get().is_some()
    }

    pub fn flush(&mut self) {
        let mut done = 0;
        while done < self.batch.len() && !self.has_failed() {
            // In pieces, so that a slow reader is seen to move.
            let end = self.batch.len().min(done + self.batch_limit);
            match self.file.write(&self.batch[done..end]) {
                Ok(0) => self.fail(ErrorKind::WriteZero.into(), done),
                Ok(more) => {
                    done += more;
                    self.status.bytes.fetch_add(more as u64, Relaxed);
                }
                Err(error) => match error.kind() {
                    ErrorKind::Interrupted | ErrorKind::WouldBlock => {
                        std::thread::sleep(POLL_INTERVAL)
                    }
                    _ => self.fail(error, done),
                },
            }
        }
        if !self.has_failed() {
            self.status.records.fetch_add(self.batched, Relaxed);
        }
        self.batch.clear();
        self.batched = 0;
    }

    /// Takes back the `torn` bytes of a batch where it can, so that the file still opens.
    fn fail(&mut self, error: io::Error, torn: usize) {
        if let (1.., Ok(end)) = (torn, self.file.stream_position()) {
            let _ = self.file.set_len(end.saturating_sub(torn as u64));
        }
        let _ = self.status.error.set(error);
    }
}

pub struct Spool {
    /// The flag and the path.
    name: String,
    pace: Pace,
    status: Arc<SpoolStatus>,
    thread: JoinHandle<()>,
}

impl Spool {
    pub fn start(
        name: String,
        file: File,
        pace: Pace,
        work: impl FnOnce(&mut Sink) + Send + 'static,
    ) -> Result<Self> {
        let status = Arc::<SpoolStatus>::default();
        let mut sink = Sink {
            // A pipe takes up to PIPE_BUF bytes whole or not at all.
            batch_limit: match file.metadata().is_ok_and(|it| it.is_file()) {
                true => 64 << 10,
                false => libc::PIPE_BUF,
            },
            file,
            batch: Vec::new(),
            batched: 0,
            status: status.clone(),
        };
        let thread = spawn("spool", move || {
            work(&mut sink);
            sink.flush();
        })?;
        Ok(Self {
            name,
            pace,
            status,
            thread,
        })
    }

    /// Gives the thread a while to write the rest. There were `offered` of `noun` in all.
    pub fn finish(self, offered: u64, noun: &str) -> Delivery {
        let (mut bytes, mut since) = (0, Instant::now());
        while !self.thread.is_finished() && since.elapsed() < Pace::PATIENCE {
            std::thread::sleep(POLL_INTERVAL);
            let now = self.status.bytes.load(Relaxed);
            if self.pace == Pace::Reader && now != bytes {
                (bytes, since) = (now, Instant::now());
            }
        }
        let is_finished = self.thread.is_finished();
        let missing = offered.saturating_sub(self.status.records.load(Relaxed));
        let (name, all) = (&self.name, counted(offered, noun));
        let (cause, failed) = match self.status.error.get() {
            // As `head` does. It wanted no more.
            Some(error) if error.kind() == ErrorKind::BrokenPipe => {
                (Some(READER_LEFT.into()), false)
            }
            Some(error) => (Some(format!("writing failed: {error}")), true),
            None => ((!is_finished).then(|| SLOW_READER.into()), false),
        };
        Delivery {
            lack: (missing > 0 || failed)
                .then(|| format!("{name} lacks {} of {all}", exact(missing))),
            causes: cause.into_iter().collect(),
            failed,
        }
    }
}

const READER_LEFT: &str = "its reader left";
const SLOW_READER: &str = "its reader did not keep up";

/// How a file fared.
pub struct Delivery {
    lack: Option<String>,
    pub causes: Vec<String>,
    /// The file could not be written.
    pub failed: bool,
}

impl Delivery {
    /// What is missing and why, if anything is.
    pub fn note(&self) -> Option<String> {
        let causes = match self.causes.is_empty() {
            true => SLOW_READER.into(),
            false => self.causes.join("; "),
        };
        Some(format!("{}: {causes}", self.lack.as_ref()?))
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(work).map_err(|error| {
        Error::Machine(format!(
            "cannot start a thread: {error}. Raise the limits on processes and memory"
        ))
    })
}
