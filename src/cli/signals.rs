//! Ctrl-C, SIGTERM and SIGHUP.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use freshet_base::error::{Error, Result};
use freshet_monitor::capture::spool::spawn;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::watch::terminal;

/// Starts counting signals. A runner closes its connections at the first, and stops at the second.
/// The third ends the process as if nothing caught it.
pub fn count() -> Result<&'static AtomicUsize> {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let failed = |error| Error::Machine(format!("cannot watch for Ctrl-C: {error}"));
    let hang_up = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    let caught = [SIGINT, SIGTERM, SIGXFSZ].into_iter().chain(hang_up);
    let mut signals = Signals::new(caught).map_err(failed)?;
    spawn("signals", move || {
        for signal in &mut signals {
            match signal {
                // A file that outgrows `ulimit -f` is then a write that fails, as on a full disk.
                SIGXFSZ => {}
                // One closed terminal can send several: the shell's, and then the kernel's.
                SIGHUP => _ = COUNT.fetch_max(1, Relaxed),
                _ if COUNT.fetch_add(1, Relaxed) < 2 => {}
                _ => {
                    terminal::restore();
                    // It returns only for a signal that it does not know.
                    let _ = emulate_default_handler(signal);
                }
            }
        }
    })?;
    Ok(&COUNT)
}

/// For `pause`, or until `interrupt` has counted a signal.
pub fn sleep(pause: Duration, interrupt: &AtomicUsize) {
    let start = Instant::now();
    while start.elapsed() < pause && interrupt.load(Relaxed) == 0 {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// As `nohup` leaves SIGHUP.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|it| it.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|it| u128::from_str_radix(it.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (signal - 1)) != 0)
}
