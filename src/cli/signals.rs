//! Ctrl-C and SIGTERM.

use std::sync::atomic::{AtomicUsize, Ordering};

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::error::{Error, Result};
use crate::watch::terminal;

/// Starts counting signals. A runner closes its connections at the first, and stops at the second.
/// The third ends the process as if nothing caught it.
pub fn count() -> Result<&'static AtomicUsize> {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let failed = |error| Error::Machine(format!("cannot watch for Ctrl-C: {error}"));
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGXFSZ]).map_err(failed)?;
    let watch = move || {
        // A file that outgrows `ulimit -f` is then a write that fails, as on a full disk.
        for signal in signals.forever().filter(|&signal| signal != SIGXFSZ) {
            if COUNT.fetch_add(1, Ordering::Relaxed) >= 2 {
                terminal::restore();
                // It returns only for a signal that it does not know.
                let _ = emulate_default_handler(signal);
            }
        }
    };
    let thread = std::thread::Builder::new().name("signals".into());
    thread.spawn(watch).map_err(failed)?;
    Ok(&COUNT)
}
