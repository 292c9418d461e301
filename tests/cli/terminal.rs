//! The live view, on a pseudo-terminal whose output a terminal emulator reads.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use freshet::watch::terminal;
use freshet_report::console::Console;
use ratatui_core::buffer::Buffer;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Resource, Signal, kill_process};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Action, LocalModes, Winsize, tcflow, tcgetattr, tcsetwinsize};
use vt100::{Color, Parser, Screen};

use crate::{assert_has, freshet, when_written};

/// It lasts until it is interrupted, and its seconds come fast.
const ENDLESS: &str = "sim --workload http --requests 1 --rate 10 --duration 24h --impair loss=5%";

/// Its last frames stay on the link for a minute.
const SLOW_TO_CLOSE: &str = "loopback --impair delay=60s,rate=1M --duration 60s";

struct Terminal {
    master: File,
    slave: File,
    emulator: Parser,
    child: Child,
}

impl Terminal {
    fn run(args: &str) -> Self {
        Self::start(freshet(args).env("TERM", "xterm").env_remove("NO_COLOR"))
    }

    fn start(command: &mut Command) -> Self {
        Self::start_after(command, "")
    }

    /// With text that was `typed` before the command began.
    fn start_after(command: &mut Command, typed: &str) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = File::from(openpt(flags).unwrap());
        unlockpt(&master).unwrap();
        let slave = File::from(ioctl_tiocgptpeer(&master, flags).unwrap());
        let end = || slave.try_clone().unwrap();
        (&master).write_all(typed.as_bytes()).unwrap();
        let command = command.process_group(0).stdin(end());
        let mut terminal = Self {
            child: command.stdout(end()).stderr(end()).spawn().unwrap(),
            emulator: Parser::default(),
            master,
            slave,
        };
        terminal.resize(80, 24);
        terminal
    }

    fn resize(&mut self, ws_col: u16, ws_row: u16) {
        let size = Winsize {
            ws_row,
            ws_col,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        tcsetwinsize(&self.master, size).unwrap();
        let [rows, columns] = [ws_row, ws_col].map(|it| it.try_into().unwrap());
        self.emulator.screen_mut().set_size(rows, columns);
    }

    /// Takes in output until there is a pause.
    fn read(&mut self) {
        let pause = Timespec::try_from(Duration::from_millis(20)).unwrap();
        let mut bytes = [0; 1 << 16];
        while poll(
            &mut [PollFd::new(&self.master, PollFlags::IN)],
            Some(&pause),
        ) == Ok(1)
        {
            let len = self.master.read(&mut bytes).unwrap();
            self.emulator.process(&bytes[..len]);
        }
    }

    #[track_caller]
    fn until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let began = Instant::now();
        while !is_done(self) {
            assert!(began.elapsed().as_secs() < 60, "stuck at:\n{}", self.text());
            self.read();
        }
    }

    #[track_caller]
    fn until_it_shows(&mut self, parts: &[&str]) {
        self.until(|it| parts.iter().all(|part| it.text().contains(part)));
    }

    fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    fn end(&mut self) -> ExitStatus {
        self.until(|it| it.child.try_wait().unwrap().is_some());
        self.read();
        assert!(self.is_restored(), "{}", self.text());
        self.child.wait().unwrap()
    }

    fn screen(&self) -> &Screen {
        self.emulator.screen()
    }

    fn text(&self) -> String {
        self.screen().contents()
    }

    fn is_restored(&self) -> bool {
        let modes = tcgetattr(&self.slave).unwrap().local_modes;
        let edits_lines = modes.contains(LocalModes::ICANON | LocalModes::ECHO);
        !self.screen().alternate_screen() && !self.screen().hide_cursor() && edits_lines
    }

    fn has_colour(&self) -> bool {
        let cells = (0..24).flat_map(|row| (0..80).map(move |column| (row, column)));
        let mut cells = cells.flat_map(|(row, column)| self.screen().cell(row, column));
        cells.any(|cell| (cell.fgcolor(), cell.bgcolor()) != (Color::Default, Color::Default))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn a_live_run_shows_the_view_follows_a_resize_and_ends_with_the_summary() {
    let args = "loopback --workload http --requests 1 --rate 100 --duration 60s \
                --impair loss=5% --tcp datacenter";
    let mut terminal = Terminal::run(args);
    let everything = [
        "sustain",
        "of 1:00",
        "goodput",
        "first_byte",
        "segments",
        "impair_loss",
        "client busy",
        "server busy",
    ];
    terminal.until_it_shows(&everything);
    assert!(terminal.screen().alternate_screen() && terminal.has_colour());
    terminal.resize(44, 9);
    terminal.until_it_shows(&["of 1:00", "goodput", "server busy"]);
    terminal.resize(120, 50);
    terminal.until_it_shows(&everything);
    terminal.signal(Signal::INT);
    assert!(terminal.end().success());
    assert_has(&terminal.text(), "http statuses 200:");
    assert!(!terminal.text().contains("trend"));
}

#[test]
fn keys_change_the_load_and_the_view_shows_what_came_of_them() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let args = "loopback --workload rr --think 100ms --connections 10 --max-connections 12 \
                --duration 60s --json";
    let mut terminal = Terminal::run(&format!("{args} {}", file.path().display()));
    terminal.until_it_shows(&["+ and - change the connections by 10%"]);
    terminal.press("+++");
    terminal.until_it_shows(&["now asked     12 connections", "refused", "capacity is 12"]);
    terminal.press("ls -l\n");
    terminal.until_it_shows(&["connections              12           12"]);
    // The shell has the keyboard after Ctrl-Z, and the view has it back after `fg`.
    terminal.signal(Signal::TSTP);
    terminal.until(|it| it.is_restored());
    terminal.until(|it| {
        it.signal(Signal::CONT);
        it.screen().alternate_screen() && it.text().contains("+ and -")
    });
    terminal.press("-");
    terminal.until_it_shows(&["now asked     11 connections"]);
    assert!(!terminal.text().contains("refused"));
    terminal.signal(Signal::INT);
    assert!(terminal.end().success());
    let changes = when_written(file.path())["changes"].take();
    let counts = changes.as_array().unwrap().iter();
    let counts: Vec<_> = counts.map(|it| &it["load"]["connections"]).collect();
    assert_eq!(counts, [11.0, 12.0, 11.0]);
}

#[test]
fn a_line_that_was_typed_ahead_is_left_for_the_shell() {
    let mut command = freshet("loopback --workload rr --think 100ms --duration 1s");
    let mut terminal = Terminal::start_after(command.env("TERM", "xterm"), "cd -\n");
    terminal.until_it_shows(&["trend", "Ctrl-C closes"]);
    assert!(terminal.end().success());
    terminal.press("\n");
    let mut line = [0; 16];
    let length = terminal.slave.read(&mut line).unwrap();
    assert_eq!(&line[..length], b"cd -\n");
}

#[test]
fn no_color_is_honoured() {
    let mut terminal = Terminal::start(freshet(ENDLESS).env("TERM", "xterm").env("NO_COLOR", "1"));
    terminal.until_it_shows(&["sustain", "impair_loss"]);
    assert!(!terminal.has_colour());
}

#[test]
fn the_screen_is_given_back_on_any_signal_that_can_be_caught() {
    // SIGQUIT would leave a core file.
    let mut cores = rustix::process::getrlimit(Resource::Core);
    cores.current = Some(0);
    rustix::process::setrlimit(Resource::Core, cores).unwrap();
    for (signal, is_graceful) in [(Signal::TERM, true), (Signal::QUIT, false)] {
        let mut terminal = Terminal::run(ENDLESS);
        terminal.until_it_shows(&["trend"]);
        terminal.signal(Signal::TSTP);
        terminal.until(|it| it.is_restored());
        terminal.until(|it| {
            it.signal(Signal::CONT);
            it.screen().alternate_screen()
        });
        terminal.signal(signal);
        assert_eq!(terminal.end().success(), is_graceful);
    }
}

#[test]
fn the_screen_is_given_back_on_a_second_ctrl_c() {
    let mut terminal = Terminal::run(SLOW_TO_CLOSE);
    terminal.until_it_shows(&["trend"]);
    terminal.signal(Signal::INT);
    terminal.until_it_shows(&["Ctrl-C again"]);
    terminal.signal(Signal::INT);
    assert_eq!(terminal.end().code(), Some(1));
    assert_has(&terminal.text(), "1 opened");
}

#[test]
fn the_screen_is_given_back_on_a_third_ctrl_c() {
    let mut terminal = Terminal::run(SLOW_TO_CLOSE);
    terminal.until_it_shows(&["trend"]);
    terminal.signal(Signal::INT);
    terminal.until_it_shows(&["Ctrl-C again"]);
    // Two that arrive together, before the second can end the run.
    for signal in [Signal::STOP, Signal::INT, Signal::TERM, Signal::CONT] {
        terminal.signal(signal);
    }
    assert!(!terminal.end().success());
}

/// No input makes freshet panic, so this runs itself on the terminal as a stand-in.
#[test]
fn the_screen_is_given_back_before_a_panic_is_reported() {
    if std::env::var_os("FRESHET_TEST_PANIC").is_some() {
        let screen = Console::Stdout.duplicate().unwrap();
        terminal::guard().unwrap();
        terminal::draw(&screen, &Buffer::with_lines(["the view"]));
        panic!("the reason");
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--nocapture", std::thread::current().name().unwrap()]);
    command.env("FRESHET_TEST_PANIC", "1").env("TERM", "xterm");
    let mut terminal = Terminal::start(command.env("RUST_BACKTRACE", "0"));
    assert!(!terminal.end().success());
    assert_has(&terminal.text(), "the reason");
    terminal.emulator.process(b"\x1b[?47h");
    assert_has(&terminal.text(), "the view");
}

#[test]
fn a_third_ctrl_c_kills_the_process_even_if_the_terminal_is_stopped() {
    let mut terminal = Terminal::run(ENDLESS);
    terminal.until_it_shows(&["trend"]);
    tcflow(&terminal.slave, Action::OOff).unwrap();
    terminal.until(|it| {
        it.signal(Signal::INT);
        it.child.try_wait().unwrap().is_some()
    });
    assert_eq!(terminal.child.wait().unwrap().signal(), Some(libc::SIGINT));
}

#[test]
fn a_stopped_terminal_keeps_no_run_from_ending_on_the_clock() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let args = "loopback --workload rr --requests 1 --rate 100 --duration 2s --json";
    let mut terminal = Terminal::run(&format!("{args} {}", file.path().display()));
    terminal.until_it_shows(&["trend"]);
    tcflow(&terminal.slave, Action::OOff).unwrap();
    let result = when_written(file.path());
    assert_eq!(result["sustain"]["seconds"], 2.0);
    assert!(result["totals"]["transactions"].as_u64() > Some(100));
    tcflow(&terminal.slave, Action::OOn).unwrap();
    assert!(terminal.end().success());
    assert_has(&terminal.text(), "Finished in");
}

#[test]
fn a_long_start_says_what_it_waits_for_and_an_error_takes_its_place() {
    // One of DPDK's rings, which hands back what it is sent.
    let mut terminal =
        Terminal::run("client --dev net_ring0 --local 198.18.0.1 --to 198.19.0.1:80");
    terminal.until_it_shows(&["starting: resolving the next hops"]);
    assert_eq!(terminal.end().code(), Some(1));
    let text = terminal.text();
    assert!(
        text.contains("\nerror: ") && !text.contains("starting"),
        "{text}"
    );
}

#[test]
fn lines_replace_the_view_when_asked_for_or_when_it_cannot_be_shown() {
    let args = "sim --workload rr --think 1s --duration 2s";
    for (flag, term) in [
        ("--plain", "xterm"),
        ("", "dumb"),
        ("--json-lines -", "xterm"),
    ] {
        let mut terminal = Terminal::start(freshet(&format!("{args} {flag}")).env("TERM", term));
        terminal.resize(200, 200);
        assert!(terminal.end().success());
        assert_has(&terminal.text(), "2s sustain");
    }
    let mut terminal = Terminal::run(&format!("{args} --pcap -"));
    assert_eq!(terminal.end().code(), Some(2));
    assert_has(&terminal.text(), "not for a terminal");
}
