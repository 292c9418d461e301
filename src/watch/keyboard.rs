//! The keys of the live view. They come from standard input, one by one and without an echo, only
//! while the view is shown. Ctrl-C and Ctrl-Z stay signals.

use std::io::stdin;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use rustix::termios::{tcgetattr, tcsetattr};

use super::terminal::is_ours;

/// The terminal's own modes, while they are changed.
static TAKEN: Mutex<Option<Termios>> = Mutex::new(None);

/// Lines that were typed ahead are the shell's, so the keyboard is left alone while there are any.
pub fn take() {
    let mut taken = taken();
    if taken.is_some() || !is_ours(stdin()) || has_input() {
        return;
    }
    let Ok(own) = tcgetattr(stdin()) else { return };
    let mut modes = own.clone();
    modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
    modes.special_codes[SpecialCodeIndex::VMIN] = 0;
    modes.special_codes[SpecialCodeIndex::VTIME] = 0;
    *taken = (tcsetattr(stdin(), OptionalActions::Now, &modes).ok()).map(|()| own);
}

pub fn is_taken() -> bool {
    taken().is_some()
}

/// It never waits for the terminal.
pub fn give_back() {
    // In the background the modes are the shell's, and to set them would stop the process.
    if let Some(own) = taken().take().filter(|_| is_ours(stdin())) {
        let _ = tcsetattr(stdin(), OptionalActions::Now, &own);
    }
}

/// What has been typed since the last call.
pub fn read() -> Vec<u8> {
    let (taken, mut bytes) = (taken(), [0; 4096]);
    if taken.is_none() || !has_input() || !is_ours(stdin()) {
        return Vec::new();
    }
    let length = rustix::io::read(stdin(), &mut bytes).unwrap_or(0);
    bytes[..length].into()
}

fn has_input() -> bool {
    let (input, now) = (stdin(), Timespec::default());
    poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&now)) == Ok(1)
}

fn taken() -> MutexGuard<'static, Option<Termios>> {
    TAKEN.lock().unwrap_or_else(PoisonError::into_inner)
}
