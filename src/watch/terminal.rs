//! The terminal's alternate screen, which is given back however the process ends.
//! The keyboard goes back with it.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_monitor::capture::spool::spawn;
use ratatui_core::buffer::{Buffer, Cell};
use ratatui_core::layout::Rect;
use ratatui_core::style::{Color, Modifier};
use ratatui_core::text::Span;
use rustix::termios::{tcgetpgrp, tcgetwinsize};
use signal_hook::consts::{SIGQUIT, SIGTSTP};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::keyboard;

/// To the alternate screen, with no cursor and no wrapping; and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";
/// A terminal that takes nothing must not keep the process alive.
const PATIENCE: Duration = Duration::from_millis(500);

/// The terminal, while its alternate screen is shown.
static ENTERED: Mutex<Option<File>> = Mutex::new(None);
static MAY_DRAW: AtomicBool = AtomicBool::new(false);

/// Whether `file` is a terminal that can show the view, and this process is in its foreground.
pub fn is_ours(file: impl AsFd) -> bool {
    let is_capable = std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    // A terminal that controls no process has no background.
    let is_behind = tcgetpgrp(&file).is_ok_and(|group| group != rustix::process::getpgrp());
    rustix::termios::isatty(file) && is_capable && !is_behind
}

pub fn area(file: &File) -> Rect {
    let size = tcgetwinsize(file).ok();
    let size = size.filter(|size| size.ws_col > 0 && size.ws_row > 0);
    let (width, height) = size.map_or((80, 24), |size| (size.ws_col, size.ws_row));
    Rect::new(0, 0, width.min(512), height.min(256))
}

/// Allows drawing, and sees to it that panics and signals give the screen back.
pub fn guard() -> Result<()> {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        restore();
        report(panic);
    }));
    let signals = Signals::new([SIGQUIT, SIGTSTP]);
    let mut signals =
        signals.map_err(|error| Error::Machine(format!("cannot watch for signals: {error}")))?;
    MAY_DRAW.store(true, SeqCst);
    let watch = move || {
        for signal in &mut signals {
            let was_drawing = MAY_DRAW.load(SeqCst);
            restore();
            // After Ctrl-Z, this returns when the process goes on.
            let _ = emulate_default_handler(signal);
            MAY_DRAW.store(was_drawing, SeqCst);
        }
    };
    spawn("terminal", watch).map(drop)
}

/// Gives the screen back for good, from any thread.
pub fn restore() {
    if MAY_DRAW.swap(false, SeqCst) {
        let (done, wait) = crossbeam::channel::bounded::<()>(0);
        let _ = spawn("restore", move || {
            leave();
            drop(done);
        });
        let _ = wait.recv_timeout(PATIENCE);
    }
}

/// Gives the screen back, however long the terminal takes.
pub fn leave() {
    // A drawing that is stuck may hold the lock for ever.
    keyboard::give_back();
    // The lock is held through the write, so that a second caller waits for it too.
    let mut entered = entered();
    if let Some(mut file) = entered.take() {
        // It may have been taken while this waited.
        keyboard::give_back();
        let _ = file.write_all(LEAVE.as_bytes());
    }
}

/// Takes the keyboard, if the view is shown.
pub fn take_keyboard() {
    let entered = entered();
    if entered.is_some() && MAY_DRAW.load(SeqCst) {
        keyboard::take();
    }
}

/// Paints the whole screen, which also mends it after a resize or stray output.
pub fn draw(mut file: &File, buffer: &Buffer) {
    let in_colour = std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    let mut text = paint(buffer, in_colour);
    let mut entered = entered();
    if !MAY_DRAW.load(SeqCst) || !is_ours(file) {
        return;
    }
    if entered.is_none() {
        let Ok(copy) = file.try_clone() else { return };
        *entered = Some(copy);
        text.insert_str(0, ENTER);
    }
    let _ = file.write_all(text.as_bytes());
}

fn entered() -> MutexGuard<'static, Option<File>> {
    ENTERED.lock().unwrap_or_else(PoisonError::into_inner)
}

fn paint(buffer: &Buffer, in_colour: bool) -> String {
    let (mut text, width) = (String::new(), usize::from(buffer.area.width));
    for (number, row) in (1..).zip(buffer.content.chunks(width)) {
        text += &format!("\x1b[{number};1H");
        let len = (row.iter().rposition(|cell| cell.symbol() != " ")).map_or(0, |last| last + 1);
        let (mut column, mut current) = (0, String::new());
        while let Some(cell) = row[..len].get(column) {
            let style = rendition(cell, in_colour);
            if style != current {
                text += &format!("\x1b[0{style}m");
                current = style;
            }
            text += cell.symbol();
            column += Span::raw(cell.symbol()).width().max(1);
        }
        text += "\x1b[0m";
        // In the last column, this would erase the last character.
        text += if column < width { "\x1b[K" } else { "" };
    }
    text
}

/// A cell's parameters for ECMA-48's SGR.
fn rendition(cell: &Cell, in_colour: bool) -> String {
    let weight = match cell.modifier {
        it if it.contains(Modifier::BOLD) => ";1",
        it if it.contains(Modifier::DIM) => ";2",
        _ => "",
    };
    let colour = match cell.fg {
        _ if !in_colour => "",
        Color::Red => ";31",
        Color::Green => ";32",
        Color::Yellow => ";33",
        Color::Cyan => ";36",
        _ => "",
    };
    format!("{weight}{colour}")
}
